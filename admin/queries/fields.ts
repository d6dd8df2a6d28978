import { z } from 'zod';
import { memberOf, partsOf } from '../../shared/raw-json.js';
import { word } from '../http/fields.js';

/** Wire protocols count parameters in 16 bits. */
const MAX_PARAMETERS = 65_535;

export const statementFields = {
  query: z
    .string()
    .regex(/\S/, 'must hold an SQL statement')
    .refine((text) => !/[\0\p{Surrogate}]/u.test(text), 'cannot hold a NUL character or half of a surrogate pair'),
  params: z.array(z.unknown()).max(MAX_PARAMETERS).nullish(),
};

export const rowModeField = word(['object', 'array']).default('object');

export const resultSchema = z.object({
  rows: z
    .array(z.union([z.record(z.string(), z.unknown()), z.array(z.unknown())]))
    .optional()
    .describe('On PostgreSQL and MySQL, with `columns`'),
  columns: z.array(z.object({ name: z.string(), type: z.string() })).optional(),
  documents: z.array(z.record(z.string(), z.unknown())).optional().describe('On MongoDB, in relaxed Extended JSON'),
  value: z.unknown().optional().describe('On Redis'),
  row_count: z.number(),
  rows_affected: z
    .number()
    .optional()
    .describe('The rows changed: on MySQL, and where the result of RETURNING was cut'),
  insert_id: z.string().optional().describe('On MySQL, the first value that the statement took from AUTO_INCREMENT'),
});

/** Each parameter as the JSON text that the caller sent. `json` is the source text of `fields`. */
export function paramsOf(fields: { query: string; params?: unknown[] | null }, json: string): string[] {
  return fields.params?.length ? partsOf(memberOf(json, 'params') ?? '[]') : [];
}
