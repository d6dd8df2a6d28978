/** Turns the syntax of a value, as mongosh or Extended JSON writes it, into that value. Nothing is evaluated. */

import type { AnyNode, CallExpression, NewExpression, ObjectExpression } from 'acorn';
import type { Document } from 'bson';
import { bson } from '../../../../shared/engines/mongodb/bson.js';

/** The server's own limit for a document, and room for the command around it. */
export const MAX_DEPTH = 150;
const INT32 = 2 ** 31;

/** What cannot be read. `at` is its place in the text. */
export class Unreadable extends Error {
  constructor(
    message: string,
    readonly at?: number,
  ) {
    super(message);
  }
}

export interface Scope {
  /** What `$1` and so on stand for. */
  params: unknown[];
  /** An object with an operator in it is refused. */
  plainOnly?: boolean;
}

// biome-ignore lint/suspicious/noExplicitAny: each checks what it is given, or leaves that to the library
type Maker = (...values: any[]) => unknown;

const int32: Maker = (value) => {
  const number = Number(integer(value));
  return number >= -INT32 && number < INT32 ? number : fail(`${value} does not fit in 32 bits`);
};
const int64: Maker = (value) => {
  const number = integer(value);
  return BigInt.asIntN(64, number) === number ? number : fail(`${value} does not fit in 64 bits`);
};
const double: Maker = (value) => bson().Double.fromString(String(value));
const decimal: Maker = (value) => bson().Decimal128.fromString(String(value));
const objectId: Maker = (hex) =>
  hex === undefined ? new (bson().ObjectId)() : bson().ObjectId.createFromHexString(hex);
const uuid: Maker = (text) => new (bson().UUID)(text);
const regex: Maker = (pattern, options = '') => new (bson().BSONRegExp)(pattern, options);
const timestamp: Maker = (t = 0, i = 0) => new (bson().Timestamp)(typeof t === 'object' ? t : { t: +t, i: +i });
const binary: Maker = (subtype, base64) =>
  /^[A-Za-z0-9+/]*={0,2}$/.test(base64) ? bson().Binary.createFromBase64(base64, subtype) : fail('that is not base64');
const date: Maker = (value = Date.now(), ...more) => {
  if (more.length > 0) fail('give a date as one text, such as "2026-01-31"');
  // A time without a zone would be this host's.
  const text = typeof value === 'string' && value.trim().replace(/^([\d-]+)[T ]([\d:.]+)$/, '$1T$2Z');
  const made = new Date(text === false ? Number(value) : text);
  const isValid = !Number.isNaN(made.getTime()) && (text === false || beginsWithDay(text));
  return isValid ? made : fail(`"${value}" is not a date such as "2026-01-31" or "2026-01-31T09:15:00Z"`);
};

/** JavaScript would guess at 01/02/2026, in this host's zone, and take February 30 for a day in March. */
function beginsWithDay(text: string): boolean {
  const day = text.slice(0, 10);
  return new Date(day).toJSON()?.slice(0, 10) === day;
}

const CONSTRUCTORS = new Map<string, Maker>(
  Object.entries({
    ObjectId: objectId,
    ISODate: date,
    Date: date,
    'Date.now': () => Date.now(),
    NumberInt: int32,
    Int32: int32,
    NumberLong: int64,
    Long: int64,
    Double: double,
    NumberDecimal: decimal,
    Decimal128: decimal,
    UUID: uuid,
    BinData: binary,
    'Binary.createFromBase64': (base64: string, subtype = 0) => binary(subtype, base64),
    Timestamp: timestamp,
    RegExp: regex,
    BSONRegExp: regex,
    MinKey: () => new (bson().MinKey)(),
    MaxKey: () => new (bson().MaxKey)(),
  }),
);

const WRAPPERS = new Map<string, Maker>(
  Object.entries({
    $oid: (hex: string) => objectId(String(hex)),
    $date: date,
    $numberInt: int32,
    $numberLong: int64,
    $numberDouble: double,
    $numberDecimal: decimal,
    $uuid: uuid,
    $binary: ({ base64, subType }: Document) => binary(Number.parseInt(subType, 16), base64),
    $timestamp: ({ t, i }: Document) => timestamp(t, i),
    $regularExpression: ({ pattern, options }: Document) => regex(pattern, options),
    $code: (code: string) => new (bson().Code)(code),
    $symbol: (text: string) => new (bson().BSONSymbol)(text),
    $minKey: () => new (bson().MinKey)(),
    $maxKey: () => new (bson().MaxKey)(),
  }),
);

const ACTS_AS_OPERATOR = /^\$(regularExpression|code)$/;

const NAMED = new Map<string, unknown>(Object.entries({ undefined: null, NaN: Number.NaN, Infinity: 1 / 0 }));

const ARITHMETIC: Record<string, (a: number, b: number) => number> = {
  '+': (a, b) => a + b,
  '-': (a, b) => a - b,
  '*': (a, b) => a * b,
  '/': (a, b) => a / b,
};

export function readValue(node: AnyNode, scope: Scope, depth = 0): unknown {
  try {
    if (depth > MAX_DEPTH) fail(`values are nested over ${MAX_DEPTH} deep`);
    return read(node, scope, (inner) => readValue(inner, scope, depth + 1));
  } catch (error) {
    throw error instanceof Unreadable && error.at !== undefined
      ? error
      : new Unreadable((error as Error).message, node.start);
  }
}

/** Keeps the order of fields, where an object would put first those that are named like numbers. */
export function documentOf(entries: [string, unknown][]): Document {
  const document = Object.fromEntries(entries);
  const names = entries.map(([name]) => name);
  const own = Object.keys(document);
  if (own.length < names.length) fail('a field is given twice');
  return own.every((name, at) => name === names[at]) ? document : new Proxy(document, { ownKeys: () => names });
}

export function isDocument(value: unknown): value is Document {
  return typeof value === 'object' && value !== null && Object.getPrototypeOf(value) === Object.prototype;
}

/** Such as `Date.now`. Undefined for anything but plain names. */
export function dottedName(node: AnyNode): string | undefined {
  if (node.type === 'Identifier') return node.name;
  if (node.type !== 'MemberExpression' || node.computed || node.object.type !== 'Identifier') return undefined;
  return `${node.object.name}.${dottedName(node.property)}`;
}

type Inner = (node: AnyNode) => unknown;

function read(node: AnyNode, scope: Scope, inner: Inner): unknown {
  switch (node.type) {
    case 'Literal':
      if (node.regex) return regex(node.regex.pattern, node.regex.flags.replace('g', ''));
      if (typeof node.value === 'bigint') return int64(node.value);
      return typeof node.value === 'number' ? numberOf(node.raw ?? '') : node.value;
    case 'TemplateLiteral':
      if (node.expressions.length > 0) break;
      return node.quasis[0]?.value.cooked;
    case 'ParenthesizedExpression':
      return inner(node.expression);
    case 'ArrayExpression':
      return node.elements.map((element) => (element ? inner(element) : fail('an array has a gap')));
    case 'ObjectExpression':
      return readObject(node, scope, inner);
    case 'Identifier': {
      if (NAMED.has(node.name)) return NAMED.get(node.name);
      if (/^M(in|ax)Key$/.test(node.name)) return CONSTRUCTORS.get(node.name)?.();
      if (!/^\$[1-9]\d*$/.test(node.name)) fail(`${node.name} is not known; put text in quotes`);
      const at = Number(node.name.slice(1)) - 1;
      return at < scope.params.length ? scope.params[at] : fail(`params has no value for ${node.name}`);
    }
    case 'UnaryExpression': {
      const digits = digitsOf(node);
      if (digits) return numberOf(digits);
      if (node.operator === '-') return -plainNumber(inner(node.argument));
      break;
    }
    case 'BinaryExpression': {
      const result = ARITHMETIC[node.operator]?.(plainNumber(inner(node.left)), plainNumber(inner(node.right)));
      if (result === undefined) break;
      return Math.abs(result) <= Number.MAX_SAFE_INTEGER ? result : fail('the result is too large to be exact');
    }
    case 'CallExpression':
    case 'NewExpression':
      return construct(node, inner);
  }
  return fail('JavaScript is not run here; write the value out');
}

function readObject({ properties }: ObjectExpression, { plainOnly }: Scope, inner: Inner): unknown {
  const entries = properties.map((property): [string, unknown] => {
    if (property.type !== 'Property' || property.computed)
      return fail('JavaScript is not run here; write the field out');
    const { key, value } = property;
    const name = key.type === 'Literal' ? String(key.value) : (dottedName(key) ?? '');
    // The library would take such a document for one of its own values.
    return name === '_bsontype' ? fail('a field cannot be named _bsontype here') : [name, inner(value)];
  });
  const [name = '', value] = entries[0] ?? [];
  const unwrap = entries.length === 1 && WRAPPERS.get(name);
  if (unwrap && !(plainOnly && ACTS_AS_OPERATOR.test(name))) return unwrap(value);
  const operator = plainOnly && entries.find(([each]) => each.startsWith('$'));
  return operator ? fail(`a parameter is a value, and cannot hold ${operator[0]}`) : documentOf(entries);
}

function construct({ callee, arguments: given }: CallExpression | NewExpression, inner: Inner): unknown {
  const make = CONSTRUCTORS.get(dottedName(callee) ?? '') ?? fail('JavaScript is not run here; write the value out');
  const takesDigits = make === int64 || make === decimal;
  return make(...given.map((node) => (takesDigits && digitsOf(node)) || inner(node)));
}

/** The text of a number, with its sign. */
function digitsOf(node: AnyNode): string | undefined {
  if (node.type === 'Literal') return typeof node.value === 'number' ? node.raw : undefined;
  if (node.type !== 'UnaryExpression' || node.argument.type !== 'Literal') return undefined;
  const digits = digitsOf(node.argument);
  return digits && { '-': `-${digits}`, '+': digits }[node.operator as string];
}

/** As mongosh sends it, unless that would lose a digit, or make an integer of `1.0`. */
function numberOf(raw: string): unknown {
  const text = raw.replaceAll('_', '');
  if (/^-?(\d+|0[box].+)$/i.test(text)) {
    const whole = text.startsWith('-') ? -BigInt(text.slice(1)) : BigInt(text);
    if (Number.isSafeInteger(Number(whole))) return Number(whole);
    return BigInt.asIntN(64, whole) === whole ? whole : decimal(whole);
  }
  const value = Number(text);
  if (!Number.isFinite(value) || !holdsDigits(value, text)) return decimal(text);
  return Number.isInteger(value) ? new (bson().Double)(value) : value;
}

/** Whether the double, printed shortest or with as many digits as the text has, gives those digits. */
function holdsDigits(value: number, text: string): boolean {
  const significant = (number: string): string => number.replace(/e.*|\D/gi, '').replace(/^0+|0+$/g, '');
  const digits = significant(text);
  const printed = [String(value), value.toPrecision(Math.min(digits.length, 17) || 1)];
  return printed.map(significant).includes(digits);
}

function integer(value: unknown): bigint {
  const text = String(value).trim();
  return /^[-+]?\d{1,40}$/.test(text) ? BigInt(text) : fail(`"${text.slice(0, 40)}" is not a whole number`);
}

function plainNumber(value: unknown): number {
  if (value instanceof bson().Double) return value.value;
  return typeof value === 'number' ? value : fail('arithmetic is only for plain numbers');
}

export function fail(message: string): never {
  throw new Unreadable(message);
}
