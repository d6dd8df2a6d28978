import type { Node } from 'libpg-query';
import { messageOf } from '../../../errors.js';
import { SQLSTATE } from '../sqlstate.js';
import { Lexer } from './lexer.js';

/** The parser blocks the process, and takes about 0.3 ms and 300 kB for each kilobyte of tokens. */
const MAX_TOKENS = 50_000;
const MAX_BYTES = 4 * 1024 * 1024;
const MAX_NESTING = 500;
const SYNTAX_ERROR = '42601';

/** SQL that is wrong (`42601`), or too large or deep to parse (`54000`). The message is safe to show. */
export class ParseError extends Error {
  constructor(
    readonly sqlstate: string,
    message: string,
    /** In characters and from 1, as PostgreSQL counts. */
    readonly position?: number,
  ) {
    super(message);
  }
}

/**
 * The syntax tree of each statement, from PostgreSQL 18's own parser. Locations in it are UTF-8 byte offsets.
 * The limits apply to the whole text, so give a long script to `splitStatements` first. Throws `ParseError`.
 */
export async function parseSql(sql: string): Promise<Node[]> {
  if (!isWorthParsing(sql)) return [];
  // Loaded on first use: a process that never parses saves the memory.
  const { parse, hasSqlDetails } = await import('libpg-query');
  try {
    const { stmts = [] } = await parse(sql);
    return stmts.flatMap(({ stmt }) => stmt ?? []);
  } catch (error) {
    if (!hasSqlDetails(error) || /^(stack depth|memory exhausted)/.test(error.message)) {
      throw new ParseError(SQLSTATE.programLimitExceeded, `The SQL is too complex to check (${messageOf(error)}).`);
    }
    throw new ParseError(SYNTAX_ERROR, error.message, (error.sqlDetails?.cursorPosition ?? 0) + 1);
  }
}

/** False for blank text. Throws for text beyond the limits. */
function isWorthParsing(sql: string): boolean {
  if (sql.includes('\0')) throw new ParseError(SYNTAX_ERROR, 'SQL cannot contain a NUL character.');
  if (Buffer.byteLength(sql) > MAX_BYTES) throw overLimit(`is longer than ${MAX_BYTES} bytes`);
  const lexer = new Lexer(Buffer.from(sql));
  let tokens = 0;
  let depth = 0;
  while (lexer.next() !== 'end') {
    if (++tokens > MAX_TOKENS) throw overLimit(`has more than ${MAX_TOKENS} tokens`);
    if (lexer.token === '(' && ++depth > MAX_NESTING) throw overLimit(`nests deeper than ${MAX_NESTING} levels`);
    if (lexer.token === ')') depth--;
  }
  return tokens > 0 || lexer.unterminated;
}

function overLimit(fault: string): ParseError {
  return new ParseError(SQLSTATE.programLimitExceeded, `The SQL ${fault}; send it in smaller statements.`);
}

/** Every node under `root`, parents first, as its type (such as `RangeVar`) and its fields. Uses no recursion. */
export function* walkNodes(root: unknown): Generator<[type: string, fields: Record<string, unknown>]> {
  const pending: unknown[] = [root];
  while (pending.length > 0) {
    const value = pending.pop();
    if (typeof value !== 'object' || value === null) continue;
    const entries = Object.entries(value);
    const [type = '', fields] = entries[0] ?? [];
    if (entries.length === 1 && /^[A-Z]/.test(type)) yield [type, fields];
    for (const [, child] of entries.reverse()) pending.push(child);
  }
}
