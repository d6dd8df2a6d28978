/** RESP2 and RESP3 values. Strings hold bytes, read as latin1. */

export type Protocol = 2 | 3;
export type Value = string | number | bigint | boolean | null | RedisError | Value[];

const CR = 13;
const LF = 10;
const MAX_DEPTH = 128;
const byte = (character: string): number => character.charCodeAt(0);
export const TYPE = { error: byte('-'), push: byte('>'), array: byte('*'), bulk: byte('$') } as const;

/** An error reply. Its message begins with its code. */
export class RedisError extends Error {
  get code(): string {
    return /^[A-Z]{2,20}\b/.exec(this.message)?.[0] ?? 'ERR';
  }
}

/** Nothing after it can be read, so the connection ends. */
export class ProtocolError extends RedisError {
  constructor(problem: string) {
    super(`ERR Protocol error: ${problem}`);
  }
}

export const bytesOf = (text: string): Buffer => Buffer.from(text, 'latin1');
export const toLatin1 = (text: string): string => Buffer.from(text).toString('latin1');

export const OK = bytesOf('+OK\r\n');
export const NOTHING: Buffer = Buffer.alloc(0);

function textOf(value: Value): string {
  if (Array.isArray(value)) return `*${value.length}\r\n${value.map(textOf).join('')}`;
  if (value instanceof RedisError) return `-${value.message.replace(/[\r\n]/g, ' ')}\r\n`;
  if (typeof value === 'string') return `$${value.length}\r\n${value}\r\n`;
  return value === null ? '$-1\r\n' : `:${BigInt(value)}\r\n`;
}

/** As RESP2. A command is an array of strings. */
export function encode(value: Value): Buffer {
  return bytesOf(textOf(value));
}

export function encodeNull(protocol: Protocol, of: '$' | '*' = '$'): Buffer {
  return bytesOf(protocol === 3 ? '_\r\n' : `${of}-1\r\n`);
}

export function encodeText(protocol: Protocol, text: string): Buffer {
  return protocol === 3 ? bytesOf(`=${text.length + 4}\r\ntxt:${text}\r\n`) : encode(text);
}

export function encodeMap(protocol: Protocol, entries: [string, Value][]): Buffer {
  if (protocol === 2) return encode(entries.flat(1));
  return bytesOf(`%${entries.length}\r\n${entries.flat(1).map(textOf).join('')}`);
}

export function joinArray(elements: Buffer[]): Buffer {
  return Buffer.concat([bytesOf(`*${elements.length}\r\n`), ...elements]);
}

/** The elements of a whole array, each still encoded. */
export function splitArray(reply: Buffer): Buffer[] {
  const scanner = new ReplyScanner();
  const elements: Buffer[] = [];
  for (let at = reply.indexOf(LF) + 1, end = 0; at < reply.length && end >= 0; at = end) {
    end = scanner.scan(reply, at);
    elements.push(reply.subarray(at, end));
  }
  return elements;
}

/** Reads one whole reply. A map becomes a flat array, and a double its text, as in RESP2. */
export function decode(reply: Buffer): Value {
  let at = 0;
  function read(depth: number): Value {
    const end = reply.indexOf(CR, at);
    if (end < 0) throw new ProtocolError('a reply is cut short');
    if (depth > MAX_DEPTH) throw new ProtocolError(`a reply is nested more than ${MAX_DEPTH} deep`);
    const type = reply.toString('latin1', at, at + 1);
    const line = reply.toString('latin1', at + 1, end);
    at = end + 2;
    if ('+,('.includes(type)) return line;
    if (type === '-') return new RedisError(line);
    if (type === '#') return line === 't';
    if (type === '_') return null;
    if (!/^-?\d{1,20}$/.test(line)) throw new ProtocolError('a reply has an invalid number');
    const number = Number(line);
    if (type === ':') return Number.isSafeInteger(number) ? number : BigInt(line);
    if (number < 0) return null;
    if (number > reply.length - at) throw new ProtocolError('a reply is cut short');
    if ('*~>%'.includes(type)) return Array.from({ length: type === '%' ? number * 2 : number }, () => read(depth + 1));
    if (!'$=!'.includes(type)) throw new ProtocolError('a reply has an unknown type');
    const text = reply.toString('latin1', type === '=' ? at + 4 : at, at + number);
    at += number + 2;
    return type === '!' ? new RedisError(text) : text;
  }
  return read(0);
}

const BYTES = -1;
/** By a value's first byte: how many values follow for each that its header counts, or that it counts bytes. */
const FOLLOWING = new Int8Array(256);
for (const type of '*~>') FOLLOWING[byte(type)] = 1;
for (const type of '%|') FOLLOWING[byte(type)] = 2;
for (const type of '$=!') FOLLOWING[byte(type)] = BYTES;
const ATTRIBUTE = byte('|');

/** Finds where a server's replies end, however they are cut into chunks. It keeps none of their bytes. */
export class ReplyScanner {
  /** Values that the present reply still lacks. */
  #values = 1;
  /** Of the header that is being read; -1 between headers. */
  #type = -1;
  #number = 0;
  #negative = false;
  /** What is left of a string, with its line end. */
  #skip = 0;

  /** The offset after the present reply, or -1 if it goes on past `chunk`. */
  scan(chunk: Buffer, from: number): number {
    const { length } = chunk;
    for (let at = from; at < length; ) {
      if (this.#skip > 0) {
        const skipped = Math.min(this.#skip, length - at);
        at += skipped;
        this.#skip -= skipped;
        if (this.#skip > 0) return -1;
      } else {
        if (this.#type < 0) this.#type = chunk[at++] as number;
        const following = FOLLOWING[this.#type] as number;
        let number = this.#number;
        for (; at < length && chunk[at] !== LF; at++) {
          if (following === 0) continue;
          const digit = (chunk[at] as number) - 48;
          if (digit >= 0) number = number * 10 + digit;
          else if (chunk[at] !== CR) this.#negative = true;
        }
        this.#number = number;
        if (at++ === length) return -1;
        if (this.#type === ATTRIBUTE) this.#values++;
        if (!this.#negative && following === BYTES) this.#skip = number + 2;
        else if (!this.#negative) this.#values += number * following;
        this.#type = -1;
        this.#number = 0;
        this.#negative = false;
        if (this.#skip > 0) continue;
      }
      if (--this.#values > 0) continue;
      this.#values = 1;
      return at;
    }
    return -1;
  }
}
