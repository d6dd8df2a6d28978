/** Unknown fields are ignored. But to ignore `dryRun`, or `tenant_id` for `tenant_ids`, would do what nobody asked for. */
import { z } from 'zod';
import { ApiError } from '../../shared/errors.js';

type Schema = z.core.$ZodType;
type Fields = Record<string, unknown>;

function stem(name: string): string {
  const words = name.replace(/(?<=[a-z])(?=[A-Z])|[- ]/g, '_').toLowerCase();
  return words.replace(/(_(id|at|in|type|value|m))?s?$/, '').replaceAll('_', '');
}

function unwrap(schema: Schema): Schema {
  if (schema instanceof z.ZodPipe) return unwrap(schema.in instanceof z.ZodTransform ? schema.out : schema.in);
  const wraps = [z.ZodOptional, z.ZodNullable, z.ZodDefault, z.ZodPrefault].some((kind) => schema instanceof kind);
  return wraps ? unwrap((schema as z.ZodOptional).unwrap()) : schema;
}

/** The fields of an object, or of a list's objects, unless it takes any. */
function shapeOf(schema: Schema): z.ZodRawShape | undefined {
  const bare = unwrap(schema);
  if (bare instanceof z.ZodArray) return shapeOf(bare.element);
  if (!(bare instanceof z.ZodObject)) return undefined;
  return !bare.def.catchall || bare.def.catchall instanceof z.ZodNever ? bare.shape : undefined;
}

/** Throws for an unknown field that stands for one which is left out: in another spelling, or in the wrong place. */
export function refuseMisspeltFields(schema: Schema, value: unknown, path = ''): void {
  const shape = typeof value === 'object' && value !== null && shapeOf(schema);
  if (!shape) return;
  if (Array.isArray(value)) {
    for (const [index, item] of value.entries()) refuseMisspeltFields(schema, item, `${path}${index}.`);
    return;
  }
  let advice: Map<string, string> | undefined;
  for (const [name, inner] of Object.entries(value)) {
    if (Object.hasOwn(shape, name)) {
      refuseMisspeltFields(shape[name] as Schema, inner, `${path}${name}.`);
      continue;
    }
    advice ??= new Map(adviceByStem(shape, value as Fields));
    const wayOut = advice.get(stem(name));
    if (wayOut) throw new ApiError('bad_request', `${path}${name.slice(0, 64)}: is not a field; ${wayOut}.`);
  }
}

/** What `value` leaves out. Of two with one stem, the later is the likelier. */
function* adviceByStem(shape: z.ZodRawShape, value: Fields): Generator<[stem: string, wayOut: string]> {
  for (const [field, schema] of Object.entries(shape)) {
    const given = [value[field]].flat();
    for (const inner of Object.keys(shapeOf(schema) ?? {})) {
      if (!given.some((item) => inner in Object(item))) yield [stem(inner), `write ${inner} inside ${field}`];
    }
    const choice = unwrap(schema);
    if (field in value || !(choice instanceof z.ZodEnum)) continue;
    const fallback = z.safeParse(schema, undefined).data;
    for (const option of choice.options)
      if (option !== fallback) yield [stem(`${option}`), `set ${field} to ${option}`];
  }
  for (const field of Object.keys(shape).reverse()) if (!(field in value)) yield [stem(field), `write ${field}`];
}
