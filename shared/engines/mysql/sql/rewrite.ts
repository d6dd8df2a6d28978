import type { Dialect } from './dialect.js';
import { Lexer } from './lexer.js';
import { nameAt } from './scan.js';

/** Each session has a secret of its database in this variable. Stored programs see it too. */
export const LOCK_SCOPE = '@tenantry_lock_scope';
const SCOPED = [`SHA2(CONCAT(IFNULL(${LOCK_SCOPE},''),LOWER(CONVERT(`, ' USING utf8mb4))),256)'] as const;
const NAMES_A_LOCK = /^(get_lock|release_lock|is_free_lock|is_used_lock)$/;
const SELECT_OPTION = /^(select|all|distinct|distinctrow|high_priority|straight_join|sql_\w+)$/;
const ENDS_COLUMNS = /^(from|into|where|group|having|order|limit|union|except|intersect|for|lock|window)$/;
/** MySQL names a column after at most this much of its text. */
const COLUMN_NAME = /^[ -~]{1,255}$/;

/** The results that the proxy knows better than the backend does, by function. */
export type KnownResults = Partial<Record<'connection_id' | 'row_count' | 'found_rows', string>>;

interface Edit {
  from: number;
  to: number;
  text: string;
}

/** An open parenthesis, and what is to be put in before its first argument ends and after it closes. */
interface Open {
  afterArgument?: string;
  afterCall?: string;
}

/**
 * Gives named locks the scope of their database, since their names are the whole server's, and puts known results in
 * the place of their calls. A query's columns keep the names that they would have had.
 */
export function rewriteCalls(bytes: Buffer, dialect: Dialect, known: KnownResults, isQuery: boolean): Buffer {
  const lexer = new Lexer(bytes, dialect);
  const edits: Edit[] = [];
  const insert = (at: number, text: string | undefined): unknown => text && edits.push({ from: at, to: at, text });
  const opened: Open[] = [];
  const columns = isQuery ? new ColumnNames(edits) : undefined;
  let previous = { name: '', start: 0, isDot: false };
  while (lexer.next() !== 'end') {
    columns?.see(lexer, opened.length);
    const open = opened.at(-1);
    if (open && (lexer.type === ',' || lexer.type === ')')) {
      insert(lexer.start, open.afterArgument);
      open.afterArgument = undefined;
    }
    if (lexer.type === ')') insert(lexer.end, opened.pop()?.afterCall);
    if (lexer.type === '(') opened.push(rewriteCall(previous, lexer, known, edits));
    previous = { name: previous.isDot ? '' : nameAt(lexer), start: lexer.start, isDot: lexer.type === '.' };
  }
  columns?.see(lexer, 0);
  const parts = edits.flatMap(({ from, text }, index) => [
    bytes.subarray(edits[index - 1]?.to ?? 0, from),
    Buffer.from(text, 'latin1'),
  ]);
  return Buffer.concat([...parts, bytes.subarray(edits.at(-1)?.to ?? 0)]);
}

/** The lexer is at the parenthesis after the name. */
function rewriteCall(
  { name, start }: { name: string; start: number },
  lexer: Lexer,
  known: KnownResults,
  edits: Edit[],
): Open {
  const { bytes, end } = lexer;
  const result = Object.hasOwn(known, name) ? known[name as keyof KnownResults] : undefined;
  // A key or a table may have such a name too, but not empty parentheses.
  if (result !== undefined && /^\s*\)/.test(bytes.toString('latin1', end, end + 64))) {
    edits.push({ from: start, to: end, text: `CAST(${result} AS ${name === 'connection_id' ? 'UNSIGNED' : 'SIGNED'}` });
    return {};
  }
  // A dump brings back the definitions that were scoped before.
  if (!NAMES_A_LOCK.test(name) || bytes.toString('latin1', end, end + SCOPED[0].length) === SCOPED[0]) return {};
  const holder = name === 'is_used_lock' ? known.connection_id : undefined;
  if (holder) edits.push({ from: start, to: start, text: 'CAST(REGEXP_REPLACE(' });
  edits.push({ from: end, to: end, text: SCOPED[0] });
  const afterCall = holder && `,CONCAT('^',CONNECTION_ID(),'$'),'${holder}') AS UNSIGNED)`;
  return { afterArgument: SCOPED[1], afterCall };
}

/** Follows a query's first list of columns, and gives each that was edited and has no alias its old text as one. */
class ColumnNames {
  #place: 'before' | 'inside' | 'after' = 'before';
  #column: { start: number; end: number; edits: number; mayHaveAlias: boolean } | undefined;

  constructor(private readonly edits: Edit[]) {}

  see(lexer: Lexer, depth: number): void {
    const { type, word } = lexer;
    if (this.#place === 'before' && depth === 0 && word === 'select') this.#place = 'inside';
    if (this.#place !== 'inside' || (!this.#column && (type === 'hint' || SELECT_OPTION.test(word)))) return;
    if (depth === 0 && (type === ',' || type === ';' || type === 'end' || ENDS_COLUMNS.test(word))) {
      this.#endColumn(lexer.bytes);
      if (type !== ',') this.#place = 'after';
      return;
    }
    this.#column ??= { start: lexer.start, end: 0, edits: this.edits.length, mayHaveAlias: false };
    this.#column.end = lexer.end;
    this.#column.mayHaveAlias = type !== ')' && type !== 'number' && type !== '?' && word !== 'null';
  }

  #endColumn(bytes: Buffer): void {
    const column = this.#column;
    this.#column = undefined;
    if (!column || column.mayHaveAlias || column.edits === this.edits.length) return;
    const name = bytes.toString('latin1', column.start, column.end);
    if (!COLUMN_NAME.test(name) || name.includes('*/')) return;
    this.edits.push({ from: column.end, to: column.end, text: ` AS \`${name.replaceAll('`', '``')}\`` });
  }
}
