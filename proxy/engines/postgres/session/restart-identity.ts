/**
 * `TRUNCATE … RESTART IDENTITY`, which Knex sends for every truncate, needs the owner of the table's sequences. No
 * client of a tenant is, so there a procedure of the owner's runs in its place.
 */
import { Lexer } from '../../../../shared/engines/postgres/sql/lexer.js';
import type { Backend } from '../backend/backend.js';
import type { Reply } from '../backend/replies.js';
import type { Sql } from '../sql/sql.js';
import { cstring, message } from '../wire/encode.js';

const ENDING = /(?:^| )restart identity( cascade| restrict)?$/i;
const PLAIN_NAME = /^(?:[\w$\x80-\xff]+|"[^\\]+")$/;
const TRUNCATED = message('C', cstring('TRUNCATE TABLE'));

/** The text with each such statement replaced, if it has one. */
export function withOwnersTruncate({ text, facts }: Sql): string | undefined {
  let replaced = '';
  let copied = 0;
  for (const { kind, start, end } of facts.statements) {
    const call = kind === 'TRUNCATE' ? callFor(text.slice(start, end)) : undefined;
    if (!call) continue;
    replaced += text.slice(copied, start) + call;
    copied = end;
  }
  return copied > 0 ? replaced + text.slice(copied) : undefined;
}

/** Gives the client the command tag of what it sent. */
export function tagAsTruncate(backend: Backend, reply: Reply, sql: Sql): void {
  reply.onEachStatement(sql, ({ kind }) => {
    if (kind === 'TRUNCATE') backend.user?.output?.add(TRUNCATED);
    return kind !== 'TRUNCATE';
  });
}

/** Undefined for any form but a list of plain names, so for ONLY too. */
function callFor(statement: string): string | undefined {
  const lexer = new Lexer(Buffer.from(statement, 'latin1'));
  const words: string[] = [];
  while (lexer.next() !== 'end') words.push(statement.slice(lexer.start, lexer.end));
  const [restarts, behaviour = ''] = ENDING.exec(words.slice(-3).join(' ')) ?? [];
  if (!restarts) return undefined;
  const tables = [''];
  for (const word of words.slice(/^table$/i.test(words[1] ?? '') ? 2 : 1, behaviour ? -3 : -2)) {
    if (word === ',') tables.push('');
    else if (word === '.' || (PLAIN_NAME.test(word) && /^$|\.$/.test(tables.at(-1) ?? '')))
      tables.push(tables.pop() + word);
    else return undefined;
  }
  if (tables.some((name) => /^$|^\.|\.$/.test(name))) return undefined;
  const names = tables.map((name) => `'${name.replaceAll("'", "''")}'`);
  return `CALL _tenantry.truncate(ARRAY[${names}]::pg_catalog.regclass[], ${/cascade/i.test(behaviour)})`;
}
