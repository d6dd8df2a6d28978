import { z } from 'zod';
import { word } from '../http/fields.js';

const MAX_NAME_BYTES = 63;
const MAX_TABLES = 2_000;
const MAX_COLUMNS = 1_600;

const sqlText = z
  .string()
  .trim()
  .min(1)
  .max(10_000)
  .regex(/^[^\0]*$/, 'must not hold a NUL character');
const name = sqlText.refine((text) => Buffer.byteLength(text) <= MAX_NAME_BYTES, 'must be at most 63 bytes long');
const names = z.array(name).min(1).max(32);
const yesNo = z
  .union([z.boolean(), z.string().trim().pipe(z.stringbool())], { error: 'must be true or false' })
  .nullish();
const action = word(['cascade', 'restrict', 'set null', 'set default', 'no action']).nullish();

type Fields<Shape extends z.ZodRawShape> = z.infer<z.ZodObject<Shape>> & { ignored?: string[] };

/**
 * Keys are taken in any letter case and in camelCase. Unknown ones are noted, since one may mean a constraint.
 * Forms and exporters write a blank for what is not set, but a blank `default` is a value.
 */
function fields<Shape extends z.ZodRawShape>(shape: Shape): z.ZodType<Fields<Shape>> {
  const squash = (key: string): string => key.toLowerCase().replace(/[\s_-]/g, '');
  const known = new Map(Object.keys(shape).map((key) => [squash(key), key]));
  const isSet = ([key, value]: unknown[]): boolean =>
    key === 'default' || typeof value !== 'string' || value.trim() !== '';
  const respell = (given: unknown): unknown =>
    given && typeof given === 'object' && !Array.isArray(given)
      ? Object.fromEntries(
          Object.entries(given)
            .map(([key, value]) => [known.get(squash(key)) ?? key, value])
            .filter(isSet),
        )
      : given;
  const noteUnknown = (given: object): Fields<Shape> =>
    ({ ...given, ignored: Object.keys(given).filter((key) => !known.has(squash(key))) }) as Fields<Shape>;
  return z.preprocess(respell, z.looseObject(shape)).transform(noteUnknown);
}

const reference = fields({
  table: name,
  schema: name.nullish(),
  column: name.nullish(),
  on_delete: action,
  on_update: action,
});

const column = fields({
  name,
  type: sqlText,
  nullable: yesNo,
  not_null: yesNo,
  required: yesNo,
  primary_key: yesNo,
  primary: yesNo,
  unique: yesNo,
  auto_increment: yesNo,
  default: z
    .unknown()
    .refine((value) => !JSON.stringify(value ?? null).includes('\\u0000'), 'must not hold a NUL character')
    .refine((value) => !Number.isInteger(value) || Number.isSafeInteger(value), 'is too large a number; quote it')
    .optional(),
  generated: sqlText.nullish(),
  check: sqlText.nullish(),
  references: z.union([sqlText, reference]).nullish(),
  on_delete: action,
  comment: sqlText.nullish(),
  description: sqlText.nullish(),
});

const index = fields({
  name: name.nullish(),
  columns: z.array(sqlText).max(32).nullish(),
  unique: yesNo,
  primary: yesNo,
  definition: sqlText.nullish(),
});

const table = fields({
  name: sqlText,
  schema: name.nullish(),
  columns: z.array(column).max(MAX_COLUMNS),
  primary_key: z.union([name, names]).nullish(),
  indexes: z
    .array(z.union([sqlText, names, index]))
    .max(200)
    .nullish(),
  comment: sqlText.nullish(),
  description: sqlText.nullish(),
})
  // GET /workspaces/{id}/schema gives the schema both in its own field and in front of the name.
  .transform((given) => {
    const prefix = given.schema && given.name.startsWith(`${given.schema}.`) ? `${given.schema}.` : '';
    return { ...given, name: given.name.slice(prefix.length) };
  })
  .refine((given) => name.safeParse(given.name).success, { path: ['name'], error: 'must be 1 to 63 bytes long' });

export const tablesField = z.array(table).min(1).max(MAX_TABLES);

export type TableFields = z.infer<typeof table>;
export type ColumnFields = z.infer<typeof column>;
export type IndexFields = z.infer<typeof index>;
export type ReferenceFields = z.infer<typeof reference>;
