import { LRUCache } from 'lru-cache';
import { Lexer } from '../../../../shared/engines/postgres/sql/lexer.js';
import { ParseError, parseSql, walkNodes } from '../../../../shared/engines/postgres/sql/parser.js';
import { DataApiError } from '../../../data-api/failures.js';
import { StatementError } from '../queries/failures.js';

const CACHE_BYTES = 8 * 1024 * 1024;
const NONE = -1;

/** For each text, the byte offset of its first value. */
const verdicts = new LRUCache<string, number>({
  maxSize: CACHE_BYTES,
  maxEntrySize: CACHE_BYTES / 128,
  sizeCalculation: (_, text) => 2 * text.length + 100,
});

type Fields = Record<string, unknown>;
type Tree = Record<string, Fields | undefined>;

/** Refuses SQL that holds a string or a number where a parameter belongs. */
export async function requireParameters(text: string): Promise<void> {
  const offset = verdicts.get(text) ?? (await findValue(text));
  verdicts.set(text, offset);
  if (offset === NONE) return;
  const position = [...Buffer.from(text).toString('utf8', 0, offset)].length + 1;
  const message = `The SQL holds a literal value at character ${position}; write $1, $2, … and send values in "params".`;
  throw new DataApiError('bad_request', message, { position });
}

async function findValue(text: string): Promise<number> {
  const lexer = new Lexer(Buffer.from(text));
  const strings: number[] = [];
  let hasNumber = false;
  while (lexer.next() !== 'end') {
    if (lexer.token === 'string') strings.push(lexer.start);
    hasNumber ||= lexer.token === 'number';
  }
  if (strings.length === 0 && !hasNumber) return NONE;

  const tree = await parseSql(text).catch((error: unknown) => {
    throw error instanceof ParseError
      ? new StatementError(error.sqlstate, error.message, { position: error.position })
      : error;
  });
  const allowed = new Set<unknown>();
  const numbers: number[] = [];
  for (const [type, fields] of walkNodes(tree)) {
    for (const constant of structuralConstants(type, fields)) allowed.add(constant.location);
    // The parser also makes up constants, which have no place in the text.
    const written = type === 'A_Const' && (fields.location as number) >= 0;
    if (written && (fields.ival || fields.fval)) numbers.push(fields.location as number);
  }
  // Strings are taken from the lexer, since the tree keeps some as plain names: NOTIFY's payload, for one.
  const values = [...strings, ...numbers].filter((offset) => !allowed.has(offset));
  return values.length > 0 ? values.reduce((a, b) => Math.min(a, b)) : NONE;
}

/** The constants just under a node that shape the query, rather than carry data. */
function structuralConstants(type: string, fields: Fields): Fields[] {
  const typeName = type === 'TypeName' ? fields : (fields.typeName ?? (fields.output as Fields | undefined)?.typeName);
  const parts = [...list((typeName as Fields | undefined)?.typmods)];
  if (type === 'SelectStmt') {
    for (const select of branches(fields)) {
      const sorts = list(select.sortClause).map((item) => item.SortBy?.node as Tree);
      const positions = [...sorts, ...list(select.distinctClause), ...list(select.groupClause).flatMap(groupItems)];
      const limits = [select.limitCount, select.limitOffset].flatMap((limit) => operands(limit as Tree | undefined));
      for (const part of [...positions.filter((item) => item?.A_Const?.ival), ...limits]) parts.push(part);
    }
  }
  return parts.map((part) => part.A_Const).filter((constant) => constant !== undefined);
}

function list(value: unknown): Tree[] {
  return Array.isArray(value) ? value : [];
}

/** A SELECT, and the sides of its UNION, which the tree does not mark as nodes. */
function branches(select: Fields): Fields[] {
  const found = [select];
  for (const { larg, rarg } of found) if (larg && rarg) found.push(larg as Fields, rarg as Fields);
  return found;
}

function groupItems(item: Tree): Tree[] {
  const inner = item.GroupingSet?.content ?? item.RowExpr?.args;
  return inner ? list(inner).flatMap(groupItems) : [item];
}

/** The operands of a LIMIT or OFFSET such as `($1 - 1) * 20`. A subquery there follows the usual rule. */
function operands(limit: Tree | undefined): Tree[] {
  const found = limit ? [limit] : [];
  for (const { A_Expr, TypeCast, MinMaxExpr, CoalesceExpr } of found) {
    const inner = [A_Expr?.lexpr, A_Expr?.rexpr, TypeCast?.arg, ...list((MinMaxExpr ?? CoalesceExpr)?.args)];
    for (const operand of inner) if (operand) found.push(operand as Tree);
  }
  return found;
}
