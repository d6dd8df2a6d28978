import { LRUCache } from 'lru-cache';
import type { SqlFacts } from '../../../../shared/engines/postgres/sql/facts.js';
import { Lexer } from '../../../../shared/engines/postgres/sql/lexer.js';
import { nameAt } from '../../../../shared/engines/postgres/sql/names.js';
import { scanSql } from '../../../../shared/engines/postgres/sql/scan.js';
import { malformed } from '../wire/frontend-messages.js';
import { isPersonal } from './process-id-names.js';

/** Built-in functions that surely leave nothing behind in a session. */
const HARMLESS_FUNCTIONS = `
  count sum avg min max bool_and bool_or array_agg string_agg json_agg jsonb_agg row_number rank dense_rank lag lead
  coalesce nullif greatest least lower upper length char_length concat concat_ws substring substr left right trim
  replace split_part position md5 encode decode abs round floor ceil random now date age date_trunc date_part extract
  to_char to_timestamp unnest array_length cardinality array_to_string array_to_json generate_series to_json to_jsonb
  row_to_json json_build_object jsonb_build_object json_build_array jsonb_build_array to_tsvector to_tsquery
  current_setting pg_sleep repeat clock_timestamp gen_random_uuid`;
/** Words that stand before a parenthesis, which the scan takes for functions too. */
const NOT_FUNCTIONS = `
  cast exists any all in values and or not on as where from join select using over filter by when then else case having
  distinct lateral union array row like ilike between limit offset varchar numeric conflict set returning`;
const HARMLESS_CALLS = new Set(`${HARMLESS_FUNCTIONS} ${NOT_FUNCTIONS}`.trim().split(/\s+/));
const PLAIN_KINDS = new Set(
  'SELECT INSERT UPDATE DELETE MERGE BEGIN START COMMIT END ROLLBACK SAVEPOINT RELEASE'.split(' '),
);

/** One SQL text of a client, as latin1, with what the relay asks about it again and again. */
export class Sql {
  /** Some statement needs more than `read`. */
  readonly writes: boolean = false;
  /** It only reads, and nothing in its text touches the session. */
  readonly inert: boolean;
  /** It only reads and writes rows, unless one of its calls, or what it sets off in the database, does more. */
  readonly plain: boolean;
  /** It may make, use, list or drop prepared statements. */
  readonly usesPrepared: boolean;
  readonly listsPrepared: boolean;
  /** It speaks of its own connection or of other clients. */
  readonly personal: boolean;
  readonly truncates: boolean = false;
  readonly createsExtension: boolean = false;
  readonly copies: 'in' | 'out' | undefined = undefined;

  constructor(
    readonly text: string,
    readonly facts: SqlFacts,
  ) {
    let inert = facts.catalogs.length === 0;
    let plain = true;
    this.listsPrepared = !inert && facts.catalogs.some((name) => name.startsWith('pg_prepared_statement'));
    this.usesPrepared = this.listsPrepared;
    this.personal = isPersonal(facts);
    for (const { kind, need, action, settings, liftsReadOnly } of facts.statements) {
      if (need !== 'read') this.writes = true;
      if (!PLAIN_KINDS.has(kind) || (need !== 'read' && need !== 'write')) plain = false;
      if (kind === 'TRUNCATE') this.truncates = true;
      if (kind === 'CREATE EXTENSION') this.createsExtension = true;
      if (action || settings?.length || liftsReadOnly) inert = false;
      if (!action) continue;
      if (action.type === 'copy-in') this.copies = 'in';
      else if (action.type === 'copy-out') this.copies ??= 'out';
      else if ('name' in action || action.type === 'deallocate-all' || action.type === 'discard-all') {
        this.usesPrepared = true;
      }
    }
    this.plain = inert && plain;
    this.inert = inert && !this.writes && facts.calls.every(isHarmlessCall);
  }
}

export function isHarmlessCall(name: string): boolean {
  return HARMLESS_CALLS.has(name);
}

export function readSql(bytes: Buffer, start: number, end: number): Sql {
  return new Sql(bytes.toString('latin1', start, end), scanSql(bytes, start, end));
}

export function sqlOf(text: string): Sql {
  return readSql(Buffer.from(text, 'latin1'), 0, text.length);
}

/** The body of a Parse after the statement's name: the text, its terminator and the parameter types. */
export interface Definition {
  readonly body: string;
  readonly sql: Sql;
}

const definitions = new LRUCache<string, Definition>({
  max: 5_000,
  maxSize: 8 << 20,
  maxEntrySize: 32 << 10,
  sizeCalculation: ({ body }) => body.length,
});

/** Gives the same object for the same bytes, as long as they are short and in use. */
export function definitionOf(body: string): Definition {
  const known = definitions.get(body);
  if (known) return known;
  const textLength = body.indexOf('\0');
  if (textLength < 0) throw malformed();
  const definition = { body, sql: sqlOf(body.slice(0, textLength)) };
  definitions.set(body, definition);
  return definition;
}

/** `name` is folded for a word or a quoted name; for any other token it is the first character. */
export interface Word {
  name: string;
  start: number;
  end: number;
}

export function wordsOf(bytes: Buffer, statement: { start: number; end: number }): Word[] {
  const lexer = new Lexer(bytes, statement.start, statement.end);
  const words: Word[] = [];
  while (lexer.next() !== 'end') {
    const { token, start, end } = lexer;
    const first = token === 'string' ? "'" : bytes.toString('latin1', start, start + 1);
    words.push({ name: token === 'word' || token === 'quoted' ? nameAt(bytes, start, end) : first, start, end });
  }
  return words;
}
