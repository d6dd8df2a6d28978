/** Spoils one request in every way that its entry in the OpenAPI document suggests, one part at a time. */

export interface Request {
  path: string;
  /** JSON text, or what should have been. */
  body?: string;
  headers?: Record<string, string>;
}

/** Values that pass validation, so that a spoilt field beside them gets as far as the handler. */
export type Samples = Record<string, unknown>;

const nested = (depth: number) => `${'['.repeat(depth)}${']'.repeat(depth)}`;
const cursorOf = (value: unknown) => Buffer.from(JSON.stringify(value)).toString('base64url');

const TEXTS = ['', 'a\0b', `'";--\\%_$1`, '__proto__', 'İ😀\u202e\r\n', '9'.repeat(30), 'x'.repeat(5000)];
const TIMES = ['0000-01-01T00:00:00+23:59', '9999-12-31T23:59:59-23:59', '2030-02-30T00:00:00Z'];
const NUMBERS = ['-1', '0', '0.5', '2147483648', '9007199254740991', '1e-320', '1e308', '1e999'];
const WRONG_TYPES = ['null', 'true', '7', '"7"', '[]', '[null]', '{}', '{"__proto__":{"a\\u0000":"\\u0000"}}'];
const IN_URL = [...TEXTS.map(encodeURIComponent), '%', '%ff', '%2e%2e%2f', '-1', '2147483648', '9'.repeat(19)];
const CURSORS = [1, 2, 3].flatMap((length) =>
  ['x', '\0', '9'.repeat(30)].map((key) => cursorOf(Array(length).fill(key))),
);
const BODIES = ['{', 'null', '[]', '"a"', '\uFEFF[', '{"a":"\\ud800"}', nested(5000)];
const HEADERS = ['x-project-id', 'idempotency-key', 'x-forwarded-for', 'origin', 'x-branch', 'x-tenant'];
/** These name something to connect to, so they get no text but their sample. */
const ADDRESSES = ['url', 'connection'];

export function* spoil(path: string, pattern: string, operation: any, samples: Samples): Generator<Request> {
  const schema = operation.requestBody?.content['application/json'].schema;
  const body = schema && JSON.stringify(sampleOf(schema, '', samples));
  for (const [index, segment] of pattern.split('/').entries()) {
    if (!segment.startsWith('{')) continue;
    for (const bad of IN_URL.filter(Boolean)) yield { path: path.split('/').with(index, bad).join('/'), body };
  }
  for (const { name } of operation.parameters.filter((parameter: any) => parameter.in === 'query')) {
    const more = { cursor: CURSORS, since: TIMES, offset: NUMBERS }[name as string] ?? [];
    for (const bad of [...IN_URL, ...more]) yield { path: `${path}?${name}=${bad}`, body };
  }
  for (const name of HEADERS) yield { path, body, headers: { [name]: `ÿ,'%00[::${'x'.repeat(300)}` } };
  if (!schema) return;
  for (const bad of [...BODIES, ...spoilValue(schema, '', samples)]) yield { path, body: bad };
}

function sampleOf(schema: any, name: string, samples: Samples): unknown {
  if (name in samples) return samples[name];
  if (schema.anyOf) return sampleOf(schema.anyOf[0], name, samples);
  if (schema.enum || schema.const) return schema.const ?? schema.enum[0];
  if (schema.type === 'array') return [sampleOf(schema.items ?? {}, '', samples)];
  if (schema.type !== 'object') return { string: 'sample', boolean: false }[schema.type as string] ?? 1;
  const fields = Object.keys(schema.properties ?? {}).filter(
    (field) => schema.required?.includes(field) || field in samples,
  );
  return Object.fromEntries(fields.map((field) => [field, sampleOf(schema.properties[field], field, samples)]));
}

/** JSON texts for one value: wrong as a whole, or right but for one thing inside. */
function* spoilValue(schema: any, name: string, samples: Samples): Generator<string> {
  if (ADDRESSES.includes(name)) return yield* ['null', 'true', '7', '[]'];
  yield* WRONG_TYPES;
  for (const { type, format, items, properties = {}, enum: words, ...rest } of schema.anyOf ?? [schema]) {
    if (type === 'integer' || type === 'number') yield* NUMBERS;
    if (type === 'string' && !words)
      yield* (format === 'date-time' ? TIMES : TEXTS).map((text) => JSON.stringify(text));
    if (items) for (const bad of spoilValue(items, '', samples)) yield `[${bad}]`;
    for (const [field, inner] of Object.entries(properties)) {
      const sample = sampleOf({ type, properties, ...rest }, '', samples) as object;
      const text = JSON.stringify({ ...sample, [field]: 'SPOILT' });
      for (const bad of spoilValue(inner, field, samples)) yield text.replace('"SPOILT"', () => bad);
    }
  }
}
