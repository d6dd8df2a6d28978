import { codeOf } from '../../../../../shared/errors.js';

/** By SQLSTATE. PostgreSQL names the columns only in a detail that also holds a tenant's values, which must not show. */
const FAULTS: Record<string, (columns: string) => string> = {
  '23505': (columns) => `rows are duplicated${columns}`,
  '23P01': (columns) => `rows conflict with each other${columns}`,
  '23503': (columns) => `rows would refer to rows that do not exist${columns && `, by the values${columns}`}`,
};

/** What is wrong with the rows, where PostgreSQL's message leaves that out. */
export function faultOfRows(error: unknown): string | undefined {
  const { detail = '' } = (error ?? {}) as { detail?: string };
  const [, columns] = /^[^(]*\((.*?)\)=\(/s.exec(detail) ?? [];
  return FAULTS[codeOf(error) ?? '']?.(columns ? ` in (${columns})` : '');
}
