/** BSON as relaxed Extended JSON. The library's own would round 64-bit integers, and reorder fields named like numbers. */
import { bson, type Element, elementsOf, encode, TYPE } from './bson.js';

const DATE = 9;
/** Relaxed form has the years 1970 to 9999. */
const LAST_DATE_MS = 253_402_300_799_999n;

/** With `typed`, each number reads back as the type that it has. */
export function jsonOf(document: Buffer, typed = false): string {
  return `{${membersOf(document, typed).join(',')}}`;
}

export function membersOf(document: Buffer, typed: boolean, keeps: (name: string) => boolean = () => true): string[] {
  const members: string[] = [];
  for (const element of elementsOf(document)) {
    const name = document.toString('utf8', element.start + 1, element.at - 1);
    if (keeps(name)) members.push(`${JSON.stringify(name)}:${jsonOfValue(element, typed)}`);
  }
  return members;
}

export function jsonOfValue(element: Element, typed = false): string {
  const { type, bytes, at } = element;
  switch (type) {
    case TYPE.string:
      return JSON.stringify(element.string);
    case TYPE.int32:
      return String(element.number);
    case TYPE.double:
      return jsonOfDouble(bytes.readDoubleLE(at), typed);
    case TYPE.int64:
      return typed || !Number.isSafeInteger(element.number)
        ? `{"$numberLong":"${bytes.readBigInt64LE(at)}"}`
        : String(element.number);
    case TYPE.boolean:
      return String(element.isSet);
    case TYPE.null:
      return 'null';
    case TYPE.document:
      return jsonOf(element.value, typed);
    case TYPE.array:
      return `[${[...elementsOf(element.value)].map((item) => jsonOfValue(item, typed)).join(',')}]`;
    case DATE: {
      const ms = bytes.readBigInt64LE(at);
      if (ms < 0 || ms > LAST_DATE_MS) return `{"$date":{"$numberLong":"${ms}"}}`;
      return `{"$date":"${new Date(Number(ms)).toISOString().replace('.000Z', 'Z')}"}`;
    }
    default: {
      const { value } = bson().deserialize(encode({ value: element }), { promoteValues: false, bsonRegExp: true });
      return bson().EJSON.stringify(value ?? null, { relaxed: false });
    }
  }
}

function jsonOfDouble(value: number, typed: boolean): string {
  if (!Number.isFinite(value)) return `{"$numberDouble":"${value}"}`;
  if (Object.is(value, -0)) return '-0.0';
  return typed && /^-?\d+$/.test(String(value)) ? `${value}.0` : String(value);
}
