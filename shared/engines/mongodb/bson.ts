/**
 * Reads single fields of a BSON document, and changes some while the rest keep their bytes. Whole documents are the
 * library's job.
 */
import { createRequire } from 'node:module';
import type * as Library from 'bson';
import { CommandError } from './errors.js';

export const TYPE = {
  double: 1,
  string: 2,
  document: 3,
  array: 4,
  binary: 5,
  boolean: 8,
  null: 10,
  regex: 11,
  pointer: 12,
  code: 13,
  symbol: 14,
  codeWithScope: 15,
  int32: 16,
  timestamp: 17,
  int64: 18,
} as const;

/** No command or stage has nearly so many options. */
export const MAX_FIELDS = 100;
export const EMPTY_DOCUMENT_BYTES = 5;
const FIXED_SIZES: Record<number, number> = { 1: 8, 6: 0, 7: 12, 8: 1, 9: 8, 10: 0, 16: 4, 17: 8, 18: 8, 19: 16 };
const KEY_BOUNDS = [0x7f, 0xff];
const OBJECT_ID_BYTES = 12;
const LONGEST_RECENT_TEXT = 64;

/** Only ASCII, which is the same in either encoding. */
const recentTexts = new Array<string>(1021).fill('');
let library: typeof Library | undefined;

/** Loaded at first use. */
export function bson(): typeof Library {
  library ??= createRequire(import.meta.url)('bson') as typeof Library;
  return library;
}

export function invalidBson(what: string): CommandError {
  return new CommandError('InvalidBSON', `invalid BSON: ${what}`);
}

export function givenTwice(name: string): CommandError {
  return new CommandError('IDLDuplicateField', `BSON field '${name.slice(0, 100)}' is a duplicate field`);
}

/** One field of a document. A getter gives undefined for a value of another type. */
export class Element {
  readonly type: number;
  /** Read as latin1, so that names are equal only if their bytes are. */
  readonly name: string;
  /** Where its value begins and ends. */
  readonly at: number;
  readonly end: number;

  /** It must end by `limit`. */
  constructor(
    readonly bytes: Buffer,
    readonly start: number,
    limit: number,
  ) {
    this.type = bytes[start] as number;
    this.at = afterName(bytes, start + 1, limit);
    this.name = textOf(bytes, 'latin1', start + 1, this.at - 1);
    this.end = endOfValue(bytes, this.type, this.at, limit);
    if (this.end > limit) throw invalidBson('a value runs past the end of its document');
  }

  get value(): Buffer {
    return this.bytes.subarray(this.at, this.end);
  }

  get string(): string | undefined {
    return this.type === TYPE.string ? textOf(this.bytes, 'utf8', this.at + 4, this.end - 1) : undefined;
  }

  get number(): number | undefined {
    if (this.type === TYPE.double) return this.bytes.readDoubleLE(this.at);
    if (this.type === TYPE.int32) return this.bytes.readInt32LE(this.at);
    return this.type === TYPE.int64 ? Number(this.bytes.readBigInt64LE(this.at)) : undefined;
  }

  /** Whether the server might take it for true. */
  get isSet(): boolean {
    if (this.type === TYPE.boolean) return this.bytes[this.at] !== 0;
    return this.type !== TYPE.null && this.number !== 0;
  }

  /** An array is a document too. */
  get document(): Buffer | undefined {
    return this.type === TYPE.document || this.type === TYPE.array ? this.value : undefined;
  }
}

export type Fields = ReadonlyMap<string, Element>;

/** Where the document that begins at `at` ends. */
export function endOfDocument(bytes: Buffer, at: number, limit: number): number {
  return endOfSized(bytes, at, limit, 0, EMPTY_DOCUMENT_BYTES);
}

export function* elementsOf(document: Buffer): Generator<Element> {
  const limit = document.length - 1;
  for (let at = 4; at < limit; ) {
    const element = new Element(document, at, limit);
    yield element;
    at = element.end;
  }
}

/** Refuses a name that is given twice, of which the server might read the other. */
export function fieldsOf(document: Buffer): Fields {
  const fields = new Map<string, Element>();
  for (const element of elementsOf(document)) addField(fields, element);
  return fields;
}

export function addField(fields: Map<string, Element>, element: Element): void {
  if (fields.has(element.name)) throw givenTwice(element.name);
  if (fields.size === MAX_FIELDS) {
    throw new CommandError('Overflow', `a command or stage may have ${MAX_FIELDS} fields`);
  }
  fields.set(element.name, element);
}

/** A `Buffer` among the values is a document that is encoded already, and an `Element` stands for its value. */
export function encode(values: object): Buffer {
  return documentOf(Object.entries(values).flatMap(([name, value]) => encodeField(name, value)));
}

/** Replaces or adds the fields that `changes` has, and removes those that it leaves undefined. */
export function edit(document: Buffer, changes: Record<string, unknown>): Buffer {
  const pending = new Map(Object.entries(changes));
  const parts = [...elementsOf(document)].flatMap(({ name, start, end }) => {
    const value = pending.get(name);
    return pending.delete(name) ? encodeField(name, value) : document.subarray(start, end);
  });
  return documentOf([...parts, ...[...pending].flatMap(([name, value]) => encodeField(name, value))]);
}

function encodeField(name: string, value: unknown): Uint8Array[] {
  const field = (type: number, bytes: Buffer): Buffer[] => [Buffer.of(type), Buffer.from(`${name}\0`), bytes];
  if (value === undefined) return [];
  if (value instanceof Element) return field(value.type, value.value);
  if (Buffer.isBuffer(value)) return field(TYPE.document, value);
  if (Array.isArray(value)) return field(TYPE.array, encode(value));
  if (value?.constructor === Object) return field(TYPE.document, encode(value));
  const scalar = bson().serialize({ [name]: value });
  return [scalar.subarray(4, -1)];
}

function documentOf(parts: Uint8Array[]): Buffer {
  const document = Buffer.concat([Buffer.alloc(4), ...parts, Buffer.alloc(1)]);
  document.writeInt32LE(document.length);
  return document;
}

export function afterName(bytes: Buffer, at: number, limit: number): number {
  while (at < limit) if (bytes[at++] === 0) return at;
  throw invalidBson('a name has no end');
}

/** The same few names come in every command, and recognising one is several times quicker than decoding it. */
function textOf(bytes: Buffer, encoding: 'latin1' | 'utf8', from: number, to: number): string {
  if (to - from > LONGEST_RECENT_TEXT) return bytes.toString(encoding, from, to);
  let hash = 0;
  for (let at = from; at < to; at++) hash = (hash * 31 + (bytes[at] as number)) % recentTexts.length;
  const recent = recentTexts[hash] as string;
  let isSame = recent.length === to - from;
  for (let at = from; isSame && at < to; at++) isSame = recent.charCodeAt(at - from) === bytes[at];
  if (isSame) return recent;
  const text = bytes.toString(encoding, from, to);
  if (Buffer.byteLength(text) === text.length) recentTexts[hash] = text;
  return text;
}

function endOfValue(bytes: Buffer, type: number, at: number, limit: number): number {
  switch (type) {
    case TYPE.string:
    case TYPE.code:
    case TYPE.symbol:
      return endOfSized(bytes, at, limit, 4, 1);
    case TYPE.document:
    case TYPE.array:
    case TYPE.codeWithScope:
      return endOfDocument(bytes, at, limit);
    case TYPE.binary:
      return at + 5 + sizeAt(bytes, at, limit, 0);
    case TYPE.regex:
      return afterName(bytes, afterName(bytes, at, limit), limit);
    case TYPE.pointer:
      return endOfSized(bytes, at, limit, 4, 1) + OBJECT_ID_BYTES;
    default: {
      const size = FIXED_SIZES[type] ?? (KEY_BOUNDS.includes(type) ? 0 : undefined);
      if (size === undefined) throw invalidBson(`there is no type ${type}`);
      return at + size;
    }
  }
}

/** For a value that begins with its size, less `uncounted` bytes, and ends with a zero. */
function endOfSized(bytes: Buffer, at: number, limit: number, uncounted: number, least: number): number {
  const end = at + uncounted + sizeAt(bytes, at, limit, least);
  if (end > limit || bytes[end - 1] !== 0) throw invalidBson('a value does not end where its size says');
  return end;
}

function sizeAt(bytes: Buffer, at: number, limit: number, least: number): number {
  const size = at + 4 <= limit ? bytes.readInt32LE(at) : -1;
  if (size < least) throw invalidBson('a size is missing or too small');
  return size;
}
