import { RawJson, stringify } from '../raw-json.js';
import { TenantryError } from './error.js';
import type { TransportOptions } from './transport.js';

/** An array that is a parameter holds parameters too. Inside an object that is one, only JSON's own values fit. */
type Place = 'body' | 'parameter' | 'document';

/** As `JSON.stringify`, which would turn some values into null, an empty object or an exception. */
export function encodeBody(body: unknown): string {
  return stringify(exact(body, 'body'));
}

function exact(value: unknown, place: Place): unknown {
  if (typeof value === 'bigint') return new RawJson(String(value));
  if (typeof value === 'number' && !Number.isFinite(value)) {
    if (place === 'parameter') return String(value);
    throw unfit(String(value));
  }
  if (typeof value === 'function' || typeof value === 'symbol') throw unfit(`a ${typeof value}`);
  if (typeof value !== 'object' || value === null) return value;
  if (value instanceof Uint8Array) {
    return `\\x${Array.from(value, (byte) => byte.toString(16).padStart(2, '0')).join('')}`;
  }
  if (value instanceof Date && Number.isNaN(value.getTime())) throw unfit('an invalid Date');
  if (value instanceof Map || value instanceof Set || value instanceof Promise)
    throw unfit(`a ${value.constructor.name}`);
  if ('toJSON' in value && typeof value.toJSON === 'function') return exact(value.toJSON(), place);
  if (Array.isArray(value)) {
    if (value.includes(undefined)) throw new TypeError('A value is undefined; pass null for SQL NULL.');
    return value.map((item) => exact(item, place));
  }
  const placeOf = (name: string): Place => (place !== 'body' ? 'document' : name === 'params' ? 'parameter' : 'body');
  return Object.fromEntries(Object.entries(value).map(([name, inner]) => [name, exact(inner, placeOf(name))]));
}

function unfit(what: string): TypeError {
  return new TypeError(`A value is ${what}, which JSON cannot hold; pass plain data.`);
}

export function decodeReply<Reply>({ url, parse = JSON.parse }: TransportOptions, text: string): Reply {
  try {
    return parse(text) as Reply;
  } catch {
    throw new TenantryError('internal_error', `${url} did not answer in JSON, as Tenantry does; check the URL.`);
  }
}
