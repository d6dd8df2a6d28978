/** The proxy does not see what a routine or trigger runs, so its text is checked and changed before it is stored. */
import { ER, MysqlError } from '../errors.js';
import { PROGRESS_TABLE } from '../own-table.js';
import type { Dialect } from './dialect.js';
import { Lexer } from './lexer.js';
import { rewriteCalls } from './rewrite.js';
import { nameAt } from './scan.js';

export const STORES_CODE = /^CREATE (PROCEDURE|FUNCTION|TRIGGER)$/;

/** Pairs of tokens that begin what grants do not stop. The accounts themselves refuse SET PASSWORD. */
const FORBIDDEN = new RegExp(
  `^(xa (start|begin|prepare|commit|rollback)|alter (user|database|schema)|read write|transaction_read_only :?=)$| ${PROGRESS_TABLE}$`,
);
/** The first word after a function's type. */
const ENDS_HEADING =
  /^(comment|language|not|deterministic|contains|no|reads|modifies|begin|return|if|case|loop|while|repeat)$/;

// For the server's regular expressions, and without a backslash, which depends on sql_mode.
const MAY_PREPARE = [
  '^[[:space:](]*(select|with|insert|replace|update|delete|call|do|show|truncate|analyze|optimize|set[[:space:]]+@[[:alpha:]_]',
  '(create|alter|drop|rename)[[:space:]]+((or|replace|temporary|unique|fulltext|spatial)[[:space:]]+)*(table|index|view))',
].join('|');
const MAY_NOT_PREPARE = `get_lock|set_var|transaction_read_only|${PROGRESS_TABLE}`;
const REFUSAL =
  " ELSE SIGNAL SQLSTATE '42000' SET MYSQL_ERRNO = 1227, MESSAGE_TEXT = " +
  "'A routine may prepare only a statement on tables, indexes, views or rows, with no leading comment and no named lock'; END IF";

interface Seen {
  type: string;
  name: string;
  start: number;
  end: number;
}

/**
 * Scopes its named locks, and has it test each text that it prepares. Throws if it holds a statement that no client may
 * run. Safe to repeat.
 */
export function confineProgram(bytes: Buffer, dialect: Dialect): Buffer {
  const insertions: [at: number, text: string][] = [];
  const lexer = new Lexer(bytes, dialect);
  let recent: Seen[] = [];
  while (lexer.next() !== 'end') {
    const token = see(lexer);
    const [first, , previous] = recent;
    const pair = `${previous?.name} ${token.name}`;
    if (FORBIDDEN.test(pair)) throw notInProgram(token.name === PROGRESS_TABLE ? token.name : pair.toUpperCase());
    if (lexer.word === 'kill' && previous?.type !== '.') throw notInProgram('KILL');
    if (first?.name === 'prepare' && previous?.name === 'from' && /^(string|variable)$/.test(token.type)) {
      const test = testOf(bytes.toString('latin1', token.start, token.end));
      if (bytes.toString('latin1', Math.max(first.start - test.length, 0), first.start) !== test)
        insertions.push([first.start, test], [token.end, `;${REFUSAL}`]);
    }
    recent = [recent[1], recent[2], token] as Seen[];
  }
  if (lexer.bareHighByte && !dialect.charset.startsWith('utf8')) {
    const hint = 'Put names that are not ASCII in backticks, or use utf8mb4.';
    throw new MysqlError(ER.syntax, "this routine cannot be checked in the connection's character set", hint);
  }
  return rewriteCalls(insert(bytes, insertions), dialect, {}, false);
}

/** A user's routine has its caller's rights unless it says otherwise. MySQL's default would lend a reader the owner's. */
export function asUsersProgram(bytes: Buffer, dialect: Dialect, kind: string): Buffer {
  return withRightsOf('INVOKER', confineProgram(bytes, dialect), dialect, kind);
}

/** Leaves a routine alone that says whose rights it has. */
export function withRightsOf(whom: 'INVOKER' | 'DEFINER', bytes: Buffer, dialect: Dialect, kind: string): Buffer {
  if (kind === 'CREATE TRIGGER') return bytes;
  const lexer = new Lexer(bytes, dialect);
  let place: 'name' | 'parameters' | 'type' | 'body' = 'name';
  let [at, depth] = [0, 0];
  let previous: Seen | undefined;
  for (; lexer.next() !== 'end'; previous = see(lexer)) {
    if (previous?.name === 'sql' && lexer.word === 'security') return bytes;
    if (lexer.type === '(') depth++;
    else if (lexer.type === ')') depth--;
    if (place === 'name' && /^(procedure|function)$/.test(lexer.word)) place = 'parameters';
    else if (place === 'parameters' && lexer.type === ')' && depth === 0)
      [place, at] = [kind === 'CREATE FUNCTION' ? 'type' : 'body', lexer.end];
    else if (place === 'type' && depth === 0 && (lexer.type === ':' || ENDS_HEADING.test(lexer.word)))
      [place, at] = ['body', lexer.type === ':' ? (previous as Seen).start : lexer.start];
  }
  return place === 'body' ? insert(bytes, [[at, ` SQL SECURITY ${whom} `]]) : bytes;
}

function see(lexer: Lexer): Seen {
  const { type, start, end } = lexer;
  return { type, start, end, name: nameAt(lexer) || type };
}

/** A handler may go on after any error, so the PREPARE stands inside the IF. */
function testOf(source: string): string {
  const like = (pattern: string): string => `REGEXP_LIKE(CONVERT(${source} USING utf8mb4), _utf8mb4'${pattern}', 'i')`;
  return `IF ${like(MAY_PREPARE)} > ${like(MAY_NOT_PREPARE)} THEN `;
}

function insert(bytes: Buffer, insertions: [at: number, text: string][]): Buffer {
  const parts = insertions.flatMap(([at, text], index) => [
    bytes.subarray(insertions[index - 1]?.[0] ?? 0, at),
    Buffer.from(text, 'latin1'),
  ]);
  return Buffer.concat([...parts, bytes.subarray(insertions.at(-1)?.[0] ?? 0)]);
}

function notInProgram(what: string): MysqlError {
  const hint = 'Leave it out; no client may run it either.';
  return new MysqlError(ER.privilegeNeeded, `${what} is not allowed in a routine or trigger`, hint);
}
