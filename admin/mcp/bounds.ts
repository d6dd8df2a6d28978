/** A tool's result must fit an assistant's context, and say so if it was cut to fit. */
import { parseExactly, RawJson, stringify } from '../../shared/raw-json.js';

export const MAX_RESULT_LENGTH = 50_000;
/** A diff that is cut cannot be deployed, so it gets more room. */
export const MAX_DIFF_LENGTH = 250_000;

const NOTE = 'This result was cut to fit. Ask for less: fewer rows or columns, a filter or an aggregate.';
const DIFF_NOTE =
  'This diff was cut to fit, and so has no digest. Have the user deploy it from the dashboard or the command.';
const ROOM_FOR_NOTE = 200;
/** Only strings, lists and objects are longer. */
const MIN_ROOM = 32;

export function fits(json: string, maxLength: number): boolean {
  return json.length <= maxLength - ROOM_FOR_NOTE;
}

/** `json` is an object. */
export function bounded(json: string, maxLength: number): string {
  if (fits(json, maxLength)) {
    return JSON.parse(json).truncated ? `${json.slice(0, -1)},"note":${JSON.stringify(NOTE)}}` : json;
  }
  // What has not been shown whole must not be deployed.
  const { digest, ...whole } = parseExactly(json) as Record<string, unknown>;
  return stringify({
    ...(start(whole, maxLength - ROOM_FOR_NOTE) as object),
    truncated: true,
    note: digest ? DIFF_NOTE : NOTE,
  });
}

/** As much of a value as fits `room` characters of JSON, or undefined if nothing does. */
function start(value: unknown, room: number): unknown {
  if (stringify(value).length <= room) return value;
  if (room < MIN_ROOM) return undefined;
  if (typeof value === 'string') return startOfText(value, room);
  if (value instanceof RawJson) return startOfText(value.text, room);
  if (Array.isArray(value)) return startOfList(value, room);
  // Shortest first, so that counts and names outlast the lists that they describe.
  const members = Object.entries(value as object).map(([name, inner]) => ({
    name,
    inner,
    length: stringify(inner).length,
  }));
  const kept = new Map<string, unknown>();
  let left = room - 2;
  for (const [index, { name, inner }] of members.toSorted((a, b) => a.length - b.length).entries()) {
    const lead = JSON.stringify(name).length + 2;
    const part = start(inner, Math.floor(left / (members.length - index)) - lead);
    if (part === undefined) continue;
    kept.set(name, part);
    left -= lead + stringify(part).length;
  }
  return Object.fromEntries(members.map(({ name }) => [name, kept.get(name)]));
}

function startOfText(text: string, room: number): string {
  let part = text.slice(0, room - 3);
  while (JSON.stringify(part).length > room - 1) part = part.slice(0, Math.floor(part.length * 0.8));
  return `${part.replace(/\p{Surrogate}$/u, '')}…`;
}

/** Whole items, unless not even the first fits. */
function startOfList(items: unknown[], room: number): unknown[] {
  let used = 1;
  const fitting = items.findIndex((item) => {
    used += stringify(item).length + 1;
    return used > room;
  });
  return fitting > 0 ? items.slice(0, fitting) : [start(items[0], room - 2)].filter((item) => item !== undefined);
}
