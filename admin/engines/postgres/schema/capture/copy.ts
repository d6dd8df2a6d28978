import pg from 'pg';
import { wordsOf } from '../statements/words.js';

const FIELD = /(?:((?:"[^"]*")+)|([^,]*)),/gy;

export interface CopiedRows {
  table: string;
  /** Null for a generated one. */
  columns: (string | null)[];
  /** As PostgreSQL prints a row: `(1,"a b",)`. */
  rows: string[];
}

/** An INSERT that does what `copy` did. The columns that it left out get each tenant's own defaults. */
export function copyAsInsert(copy: string, { table, columns, rows }: CopiedRows): string {
  const words = [...wordsOf(copy)];
  const end = words.findIndex(({ token, text, depth }) => token === 'word' && text === 'from' && depth === 0);
  const listed = words.slice(0, end).flatMap(({ token, text, depth }) => (depth > 0 && token !== ',' ? text : []));
  const isGiven = (column?: string | null): column is string =>
    Boolean(column && (listed.length === 0 || listed.includes(column)));
  const values = rows.map(
    (row) =>
      `(${literalsOf(row)
        .filter((_, index) => isGiven(columns[index]))
        .join(', ')})`,
  );
  const names = columns.filter(isGiven).map(pg.escapeIdentifier).join(', ');
  return `INSERT /* from COPY */ INTO ${table} (${names}) OVERRIDING SYSTEM VALUE VALUES\n${values.join(',\n')}`;
}

function literalsOf(row: string): string[] {
  return [...`${row.slice(1, -1)},`.matchAll(FIELD)].map(([, quoted, bare]) => {
    const value = quoted?.slice(1, -1).replace(/["\\](.)/gs, '$1') ?? (bare || undefined);
    return value === undefined ? 'NULL' : pg.escapeLiteral(value).trim();
  });
}
