/** Types and defaults in JSON tables are pieces of SQL. Each is proved to be only that before it joins a statement. */
import type { ColumnDef, Node } from 'libpg-query';
import pg from 'pg';
import { Lexer } from '../../../../../shared/engines/postgres/sql/lexer.js';
import { ParseError, parseSql, walkNodes } from '../../../../../shared/engines/postgres/sql/parser.js';

/** What other tools call types that PostgreSQL knows under another name. */
const TYPE_ALIASES = new Map(
  Object.entries({
    string: 'text',
    number: 'numeric',
    long: 'bigint',
    double: 'double precision',
    datetime: 'timestamptz',
    binary: 'bytea',
    blob: 'bytea',
    object: 'jsonb',
  }),
);
const COMPUTED = /^(FuncCall|TypeCast|SQLValueFunction|A_ArrayExpr|CoalesceExpr)$/;

/** The type as SQL, or undefined if the text is anything more or less than a type. */
export async function typeSql(given: string): Promise<string | undefined> {
  const type = TYPE_ALIASES.get(given.toLowerCase()) ?? given;
  const column = await parseColumn(type, type);
  const isBare = column && Object.keys(column).every((key) => /^(colname|typeName|is_local|location)$/.test(key));
  return isBare ? type : undefined;
}

/** A quoted string or an expression such as `now()` is SQL. Any other text is the value itself. */
export async function defaultSql(given: unknown, type: string): Promise<string> {
  if (Array.isArray(given) && type.endsWith(']')) return pg.escapeLiteral(arrayText(given));
  if (typeof given !== 'string') return pg.escapeLiteral(JSON.stringify(given));
  const text = given.trim();
  if (/^null$/i.test(text)) return 'NULL';
  return (await isSqlValue(text)) ? `(${text})` : pg.escapeLiteral(given);
}

export async function isOneExpression(text: string): Promise<boolean> {
  return (await parseColumn(text, `int CHECK (${text})`)) !== undefined;
}

/** The syntax tree, if the text is exactly one statement. */
export async function parseOne(sql: string): Promise<Node | undefined> {
  try {
    const statements = await parseSql(sql);
    return statements.length === 1 ? statements[0] : undefined;
  } catch (error) {
    if (error instanceof ParseError) return undefined;
    throw error;
  }
}

async function isSqlValue(text: string): Promise<boolean> {
  // USER is a function to PostgreSQL, but a role's name to nearly everyone else.
  if (/^user$/i.test(text)) return false;
  const column = await parseColumn(text, `int DEFAULT (${text})`);
  const types = [...walkNodes(column?.constraints)].map(([type]) => type);
  if (!column || types.some((type) => /^(ColumnRef|SubLink|ParamRef)$/.test(type))) return false;
  return /^E?'/i.test(text) || types.some((type) => COMPUTED.test(type));
}

async function parseColumn(fragment: string, definition: string): Promise<ColumnDef | undefined> {
  if (!staysInPlace(fragment)) return undefined;
  const statement = await parseOne(`CREATE TABLE t (c ${definition})`);
  const [column, ...more] = (statement && 'CreateStmt' in statement && statement.CreateStmt.tableElts) || [];
  return column && 'ColumnDef' in column && more.length === 0 ? column.ColumnDef : undefined;
}

/** It closes no parenthesis that it did not open, and has no comment or open string to swallow what follows. */
function staysInPlace(fragment: string): boolean {
  const bytes = Buffer.from(fragment);
  const lexer = new Lexer(bytes);
  let depth = 0;
  for (let end = 0; ; end = lexer.end) {
    const token = lexer.next();
    if (token === ';' || lexer.unterminated || bytes.toString('latin1', end, lexer.start).trim()) return false;
    if (token === 'end') return depth === 0;
    if (token === '(') depth++;
    if (token === ')' && --depth < 0) return false;
  }
}

function arrayText(values: unknown[]): string {
  const element = (value: unknown): string =>
    value === null
      ? 'NULL'
      : `"${(typeof value === 'string' ? value : JSON.stringify(value)).replace(/["\\]/g, '\\$&')}"`;
  return `{${values.map(element).join(',')}}`;
}
