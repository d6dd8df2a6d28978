/** JSON that is kept as text, because JavaScript would round its numbers. */
import { parse } from 'lossless-json';

/** Text that `stringify` embeds as it is. */
export class RawJson {
  constructor(readonly text: string) {}
}

/** Like `JSON.stringify`, for plain data that holds `RawJson`. */
export function stringify(value: unknown): string {
  if (typeof value !== 'object' || value === null) return JSON.stringify(value);
  if (value instanceof RawJson) return value.text;
  if (Array.isArray(value)) return `[${value.map(stringify).join(',')}]`;
  return `{${stringifyMembers(value).slice(1)}}`;
}

/** Each member with a comma before it. */
export function stringifyMembers(value: object): string {
  let members = '';
  for (const name of Object.keys(value)) {
    const member = (value as Record<string, unknown>)[name];
    if (member !== undefined) members += `,${JSON.stringify(name)}:${stringify(member)}`;
  }
  return members;
}

/** Like `JSON.parse`, but a number that would not be written the same again becomes `RawJson`. */
export function parseExactly(json: string): unknown {
  return parse(json, null, {
    parseNumber: (text) => (String(Number(text)) === text ? Number(text) : new RawJson(text)),
    onDuplicateKey: ({ newValue }) => newValue,
  });
}

/**
 * The source text of each element of an array; for an object, of its keys and values in turn. `json` must be valid.
 * Any parser would reorder or merge the keys of a `json` value, which PostgreSQL keeps as written.
 */
export function partsOf(json: string): string[] {
  const parts: string[] = [];
  let depth = 0;
  let start = 0;
  for (let at = 0; at < json.length; at++) {
    const character = json[at];
    if (character === '"') {
      for (at++; json[at] !== '"'; at++) if (json[at] === '\\') at++;
    } else if (character === '[' || character === '{') {
      if (depth++ === 0) start = at + 1;
    } else if (character === ']' || character === '}' ? --depth === 0 : depth === 1 && isSeparator(character)) {
      const part = json.slice(start, at).trim();
      if (part) parts.push(part);
      start = at + 1;
    }
  }
  return parts;
}

function isSeparator(character: string | undefined): boolean {
  return character === ',' || character === ':';
}

/** The source text of one member of a valid JSON object. Of two with one name the last counts, as in `JSON.parse`. */
export function memberOf(json: string, name: string): string | undefined {
  const parts = partsOf(json);
  const key = parts.findLastIndex((part, index) => index % 2 === 0 && JSON.parse(part) === name);
  return key < 0 ? undefined : parts[key + 1];
}
