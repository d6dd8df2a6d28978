/** Which statements of an import are left out, and which failures only mean that there was nothing to do. */
import { PostgresError } from 'pg-error-enum';
import type { StatementFacts } from '../../../../../shared/engines/postgres/sql/facts.js';
import { Lexer } from '../../../../../shared/engines/postgres/sql/lexer.js';
import { nameAt } from '../../../../../shared/engines/postgres/sql/names.js';
import { scanSql } from '../../../../../shared/engines/postgres/sql/scan.js';

const OUTLINE_TOKENS = 40;
/** OWNER TO comes last, perhaps after a function's hundred arguments. */
const OUTLINE_TOKENS_OF_ALTER = 1_000;
const ALREADY_EXISTS = ['42P06', '42P07', '42710', '42723'];
const OWN_SETTINGS = /^(client_encoding|statement_timeout|lock_timeout|idle_in_transaction_session_timeout)$/;

export interface Triage {
  kind: string;
  /** Its first words and punctuation in lower case. A quoted name stands as `"`, any other token as `?`. */
  outline: string;
  /** The table that it creates. */
  table?: string;
  skip?: string;
  refuse?: string;
}

export function triage(text: string): Triage {
  if (text.startsWith('\\')) {
    const loses = /^\\(copy|ir?|include\w*|gexec)\b/.test(text);
    return { kind: 'psql', outline: '', [loses ? 'refuse' : 'skip']: "psql's backslash commands are not run." };
  }
  const bytes = Buffer.from(text);
  const [facts] = scanSql(bytes, 0, bytes.length).statements;
  const tokens = firstTokens(bytes, facts?.kind.startsWith('ALTER') ? OUTLINE_TOKENS_OF_ALTER : OUTLINE_TOKENS);
  const outline = tokens.map(({ shape }) => shape).join(' ');
  const [, opening] = /^(create (?:unlogged )?table (?:if not exists )?)/.exec(outline) ?? [];
  const [first, dot, second] = opening ? tokens.slice(opening.split(' ').length - 1) : [];
  const table = dot?.shape === '.' ? `${first?.name}.${second?.name}`.replace(/^public\./, '') : first?.name;
  return { kind: facts?.kind || 'OTHER', outline, table, ...(facts && verdict(facts, outline)) };
}

function verdict({ need, kind, action, settings }: StatementFacts, outline: string): Pick<Triage, 'skip' | 'refuse'> {
  const setting = kind === 'SET' || kind === 'RESET' ? settings?.[0] : undefined;
  const changesOwner = /^alter [^,]*(\(.*\))? owner to \S+$/.test(outline) && !/ rename /.test(outline);
  if (changesOwner || setting?.name === 'role' || setting?.name === 'session_authorization') {
    return { skip: "Everything in a workspace belongs to the workspace's own role." };
  }
  if (/^(\w+ )+_tenantry( \.|$)/.test(outline)) return { skip: "The schema _tenantry is Tenantry's own." };
  if (/^(GRANT|REVOKE|ALTER DEFAULT PRIVILEGES)$/.test(kind)) {
    return { skip: 'Tenantry grants rights itself, to its roles read, write and admin.' };
  }
  if (need === 'server' && /^(CREATE|ALTER|DROP|REASSIGN)/.test(kind)) {
    return { skip: 'Roles, databases and other things of the whole server are not imported.' };
  }
  if (need === 'server') return { refuse: 'This statement reaches beyond the workspace, which is not allowed.' };
  if (action?.type === 'copy-out') return { skip: 'An import returns no rows.' };
  if (OWN_SETTINGS.test(String(setting?.name))) return { skip: 'An import keeps its own encoding and timeouts.' };
  if (setting?.name === 'standard_conforming_strings' && /^(off|false|no|0)$/.test(setting.value ?? '')) {
    return { refuse: "Backslashes in strings stay as they are; write E'…' for escapes, or dump with this setting on." };
  }
  return {};
}

/** Why a failure loses nothing, if that is so. */
export function excuse({ kind, outline }: Triage, sqlstate: string, message: string): string | undefined {
  const exists =
    ALREADY_EXISTS.includes(sqlstate) ||
    (kind === 'ALTER TABLE' &&
      (sqlstate === PostgresError.DUPLICATE_COLUMN || message.startsWith('multiple primary keys'))) ||
    /is already (an identity column|a partition)/.test(message);
  // With several actions, those that were new have failed along with it.
  const doesMore = kind === 'DO' || / , (add|alter|drop) | rename /.test(outline);
  if (exists && !doesMore) return `It already exists, and stays as it is (${message}).`;
  if (kind === 'SET' && sqlstate === PostgresError.UNDEFINED_OBJECT)
    return 'This version of PostgreSQL has no such setting.';
  if (/^comment on (extension|database) /.test(outline)) return `The comment was left out (${message}).`;
  return undefined;
}

function firstTokens(bytes: Buffer, limit: number): { shape: string; name?: string }[] {
  const lexer = new Lexer(bytes);
  const tokens = [];
  while (tokens.length < limit && lexer.next() !== 'end') {
    const { token, start, end } = lexer;
    if (token === 'word' || token === 'quoted') {
      const name = Buffer.from(nameAt(bytes, start, end), 'latin1').toString();
      tokens.push({ shape: token === 'word' ? name : '"', name });
    } else tokens.push({ shape: token.length === 1 ? token : '?' });
  }
  return tokens;
}
