import type { Dialect } from '../sql/dialect.js';
import { tokenize } from '../sql/tokens.js';

/** A `literal` is SQL already, such as a number. A Buffer is binary data. */
export type Parameter = null | string | Buffer | { literal: string };

/** A prepared statement with its values written into it. */
export function withParameters(sql: string, values: Parameter[], dialect?: Dialect): string {
  let text = '';
  let from = 0;
  const marks = tokenize(sql, dialect).filter(({ type }) => type === '?');
  for (const [index, { start, end }] of marks.entries()) {
    const value = values[index];
    if (value === undefined) break;
    const [ahead, behind] = [sql[start - 1], sql[end]].map((next = '') => (/[\w$]/.test(next) ? ' ' : ''));
    text += sql.slice(from, start) + ahead + literalOf(value) + behind;
    from = end;
  }
  return text + sql.slice(from);
}

/** It means the same under every `sql_mode`. */
export function literalOf(value: Parameter): string {
  if (value === null) return 'NULL';
  if (Buffer.isBuffer(value)) return `X'${value.toString('hex')}'`;
  if (typeof value !== 'string') return value.literal;
  return /[\\\0]/.test(value) ? `_utf8mb4 ${literalOf(Buffer.from(value))}` : `'${value.replaceAll("'", "''")}'`;
}
