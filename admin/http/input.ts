import { isUtf8 } from 'node:buffer';
import type { IncomingMessage } from 'node:http';
import { z } from 'zod';
import { ApiError, rateLimited } from '../../shared/errors.js';
import { refuseMisspeltFields } from './misspelt-fields.js';
import type { Http } from './route.js';

export const MAX_BODY_BYTES = 1024 * 1024;
const MAX_DEPTH = 100;
/** Parsed, a value takes twenty times the three bytes of `{},`. */
const MAX_VALUES = 500_000;
/** Over all requests. Small bodies are always read, so that large ones cannot keep them out. */
const MAX_ARRIVING_BYTES = 256 * 1024 * 1024;
const SMALL_BODY_BYTES = 16 * 1024;
const TYPE_NAMES: Record<string, string> = {
  array: 'a list',
  boolean: 'true or false',
  int: 'a whole number',
  number: 'a number',
  object: 'an object',
  record: 'an object',
  string: 'a string',
};
const UNITS: Record<string, string> = { array: 'item', string: 'character' };

let arrivingBytes = 0;

/** Reads the body as UTF-8 without a byte order mark, and stops at the limit. */
export async function readBodyText(http: Http, maxBytes: number): Promise<string> {
  const bytes = await readBody(http.env.incoming, maxBytes);
  if (!isUtf8(bytes)) throw new ApiError('bad_request', 'The request body is not UTF-8; send JSON in that encoding.');
  return bytes.toString().replace(/^\uFEFF/, '');
}

function readBody(incoming: IncomingMessage, maxBytes: number): Promise<Buffer> {
  const tooLarge = (): ApiError =>
    new ApiError('payload_too_large', `The request body is over ${maxBytes} bytes; send it in smaller parts.`);
  return new Promise((resolve, reject) => {
    if (Number(incoming.headers['content-length']) > maxBytes) return reject(tooLarge());
    const chunks: Buffer[] = [];
    let size = 0;
    const finish = (error?: ApiError): void => {
      incoming.off('data', onData).off('close', onClose).off('end', finish);
      arrivingBytes -= size;
      if (error) reject(error);
      else resolve(Buffer.concat(chunks));
    };
    const onData = (chunk: Buffer): void => {
      size += chunk.length;
      arrivingBytes += chunk.length;
      chunks.push(chunk);
      if (size > maxBytes) finish(tooLarge());
      else if (size > SMALL_BODY_BYTES && arrivingBytes > MAX_ARRIVING_BYTES) {
        finish(rateLimited('Too many large request bodies are arriving at once', 1_000));
      }
    };
    const onClose = (): void =>
      finish(new ApiError('bad_request', 'The connection closed before the request body ended; send it again.'));
    incoming.on('data', onData).on('close', onClose).on('end', finish);
    if (incoming.destroyed) onClose();
  });
}

export function parseBody<Value>(schema: z.ZodType<Value>, text: string, { checkSpelling = false } = {}): Value {
  const value = parseJson(text);
  if (checkSpelling) refuseMisspeltFields(schema, value);
  return validate(schema, value, text.length > SMALL_BODY_BYTES ? { abortEarly: true } : undefined);
}

/** Refuses JSON that would be too large once parsed. */
export function checkValueCount(json: string): void {
  if (json.length <= MAX_VALUES) return;
  let [values, inString] = [0, false];
  for (let at = 0; at < json.length; at++) {
    const character = json[at];
    if (character === '\\') at++;
    else if (character === '"') inString = !inString;
    else if (!inString && (character === ',' || character === '[' || character === '{') && ++values > MAX_VALUES) {
      throw new ApiError('bad_request', `The JSON holds more than ${MAX_VALUES} values; send it in smaller parts.`);
    }
  }
}

/** An empty body counts as an empty object. */
function parseJson(text: string): unknown {
  checkValueCount(text);
  let value: unknown;
  try {
    value = text.trim() ? JSON.parse(text) : {};
  } catch {
    // The parser's own message quotes the text, which may hold a password.
    throw new ApiError('bad_request', 'The request body is not valid JSON; check its quotes and commas.');
  }
  checkValue(value, 0);
  return value;
}

function checkValue(value: unknown, depth: number): void {
  if (typeof value === 'string' && /\p{Surrogate}/u.test(value)) {
    throw new ApiError('bad_request', 'The request body escapes half of a surrogate pair; send whole characters.');
  }
  if (typeof value !== 'object' || value === null) return;
  if (depth === MAX_DEPTH) {
    throw new ApiError('bad_request', `The request body nests more than ${MAX_DEPTH} levels deep; flatten it.`);
  }
  if (!Array.isArray(value)) for (const name of Object.keys(value)) checkValue(name, depth);
  for (const inner of Object.values(value)) checkValue(inner, depth + 1);
}

/** `abortEarly` is for large input, in which listing every problem could take seconds and hundreds of megabytes. */
export function validate<Value>(schema: z.ZodType<Value>, input: unknown, options?: { abortEarly: true }): Value {
  const result = schema.safeParse(input, options as z.core.ParseContext<z.core.$ZodIssue>);
  if (result.success) return result.data;
  // Parsed again for the wording, since any option makes every parse slow.
  const worded = schema.safeParse(input, { ...options, error: wordingOf });
  throw invalidInput(...(worded.error ?? result.error).issues.slice(0, 5));
}

/** Each message completes a sentence that begins with its field's name. */
export function invalidInput(...issues: { path: PropertyKey[]; message: string }[]): ApiError {
  const problems = issues.map(({ path, message }) => ({ path, message }));
  const text = problems.map(({ path, message }) => `${path.join('.') || 'body'}: ${message}`).join('; ');
  return new ApiError('bad_request', `${text.replace(/\.$/, '')}.`, { reason: 'invalid_input', problems });
}

/** For the problems that a schema has no words of its own for. */
function wordingOf(issue: z.core.$ZodRawIssue): string | undefined {
  if (issue.input === undefined) return 'is required';
  if (issue.code === 'invalid_type') return `must be ${TYPE_NAMES[issue.expected] ?? issue.expected}`;
  if (issue.code === 'too_small') return bound(issue.inclusive ? 'at least' : 'above', issue.minimum, issue.origin);
  if (issue.code === 'too_big') return bound(issue.inclusive ? 'at most' : 'below', issue.maximum, issue.origin);
  if (issue.code === 'unrecognized_keys' && issue.inst instanceof z.ZodObject) {
    return `takes only ${Object.keys(issue.inst.shape).join(', ')}`;
  }
  return undefined;
}

function bound(side: string, limit: number | bigint, origin: string): string {
  const unit = UNITS[origin];
  return unit ? `must hold ${side} ${limit} ${unit}${limit === 1 ? '' : 's'}` : `must be ${side} ${limit}`;
}
