/** What clients send. It is read more strictly than a server does, so that no request can upset a shared backend. */
import { encode, NOTHING, ProtocolError, TYPE } from './resp.js';

const CR = 13;
const LF = 10;
const ZERO = 48;
const MAX_INLINE_BYTES = 64 << 10;
/** The type, ten digits and the line's end. */
const MAX_HEADER_BYTES = 13;
const INCOMPLETE = -1;
const INVALID = -2;

export interface RequestLimits {
  words: number;
  bytes: number;
}

/** One command, as an array of bulk strings that lies in `bytes` from `start` to `end`. */
export class Request {
  bytes = NOTHING;
  start = 0;
  end = 0;
  count = 0;
  /** Where each word begins and ends, counted from `start`. */
  bounds: number[] = [];

  static of(words: string[]): Request {
    const reader = new RequestReader({ words: Infinity, bytes: Infinity });
    reader.push(encode(words));
    return reader.peek() as Request;
  }

  /** As latin1. Empty past the last. */
  word(index: number, maxBytes = Infinity): string {
    if (index >= this.count) return '';
    const from = this.start + (this.bounds[index * 2] as number);
    const to = this.start + (this.bounds[index * 2 + 1] as number);
    return this.bytes.toString('latin1', from, Math.min(to, from + maxBytes));
  }

  /** In lower case, and cut to more than any keyword has. */
  keyword(index: number): string {
    return this.word(index, 32).toLowerCase();
  }

  words(from = 0): string[] {
    return Array.from({ length: Math.max(this.count - from, 0) }, (_, index) => this.word(from + index));
  }

  /** The index of a keyword, or -1. */
  find(keyword: string, from: number): number {
    for (let index = from; index < this.count; index++) if (this.keyword(index) === keyword) return index;
    return -1;
  }

  /** One that outlasts the reader's next step. */
  copy(): Request {
    const copy = new Request();
    copy.bytes = Buffer.from(this.bytes.subarray(this.start, this.end));
    copy.end = copy.bytes.length;
    copy.count = this.count;
    copy.bounds = this.bounds.slice(0, this.count * 2);
    return copy;
  }
}

/** Gathers requests from chunks. No byte is read twice, however a request is cut. */
export class RequestReader {
  readonly #request = new Request();
  #bytes = NOTHING;
  #start = 0;
  #filled = 0;
  /** Whether `#bytes` is a chunk as it was pushed, which must not be written to. */
  #borrowed = false;
  /** Of the first request: the bytes and words that have been read, and the words that it has. */
  #read = 0;
  #words = 0;
  #expected = 0;
  #number = 0;
  #whole: Request | undefined;

  constructor(public limits: RequestLimits) {}

  get buffered(): number {
    return this.#filled - this.#start;
  }

  push(chunk: Buffer): void {
    if (this.buffered === 0) {
      this.#hold(chunk, chunk.length, true);
      return;
    }
    const needed = this.buffered + chunk.length;
    if (this.#borrowed || this.#filled + chunk.length > this.#bytes.length) this.#moveTo(needed * 2);
    this.#filled += chunk.copy(this.#bytes, this.#filled);
  }

  /** The chunk was only lent: what is still needed of it is copied. */
  giveBack(chunk: Buffer): void {
    if (this.#bytes === chunk) this.#moveTo(this.buffered);
  }

  /** The first request, once it is whole. It is good until the next call of any method. Throws a `ProtocolError`. */
  peek(): Request | undefined {
    while (!this.#whole && this.#start < this.#filled) {
      if (!(this.#bytes[this.#start] === TYPE.array ? this.#readArray() : this.#readInline())) return undefined;
      if (!this.#whole) this.take();
    }
    if (this.#whole === this.#request) {
      this.#request.bytes = this.#bytes;
      this.#request.start = this.#start;
      this.#request.end = this.#start + this.#read;
    }
    return this.#whole;
  }

  /** Drops the first request. */
  take(): void {
    this.#start += this.#read;
    if (this.#words > 1_024) this.#request.bounds = [];
    this.#read = this.#words = this.#expected = 0;
    this.#whole = undefined;
    if (this.#start < this.#filled) return;
    this.#hold(NOTHING, 0, true);
    this.#request.bytes = NOTHING;
  }

  #hold(bytes: Buffer, filled: number, borrowed: boolean): void {
    this.#bytes = bytes;
    this.#start = 0;
    this.#filled = filled;
    this.#borrowed = borrowed;
  }

  #moveTo(size: number): void {
    const bytes = Buffer.allocUnsafe(size);
    this.#hold(bytes, this.#bytes.copy(bytes, 0, this.#start, this.#filled), false);
  }

  /** False if more must come. */
  #readArray(): boolean {
    const bytes = this.#bytes;
    const start = this.#start;
    const { bounds } = this.#request;
    if (this.#read === 0) {
      const after = this.#readHeader(start);
      if (after === INCOMPLETE) return false;
      if (after === INVALID || this.#number > this.limits.words) throw new ProtocolError('invalid multibulk length');
      this.#read = after - start;
      this.#expected = this.#number;
    }
    while (this.#words < this.#expected) {
      const at = start + this.#read;
      if (at === this.#filled) return false;
      if (bytes[at] !== TYPE.bulk)
        throw new ProtocolError(`expected '$', got '${bytes.toString('latin1', at, at + 1)}'`);
      const from = this.#readHeader(at);
      if (from === INCOMPLETE) return false;
      if (from === INVALID || this.#number < 0) throw new ProtocolError('invalid bulk length');
      const to = from + this.#number;
      if (to - start > this.limits.bytes) {
        throw new ProtocolError(`invalid bulk length: a command may have ${this.limits.bytes} bytes`);
      }
      if (to + 2 > this.#filled) return false;
      if (bytes[to] !== CR || bytes[to + 1] !== LF) throw new ProtocolError('invalid CRLF in request');
      bounds[this.#words * 2] = from - start;
      bounds[this.#words++ * 2 + 1] = to - start;
      this.#read = to + 2 - start;
    }
    this.#request.count = this.#words;
    if (this.#words > 0) this.#whole = this.#request;
    return true;
  }

  /** Sets `#number`, and returns the offset after its line. */
  #readHeader(start: number): number {
    const bytes = this.#bytes;
    const negative = start + 1 < this.#filled && bytes[start + 1] === 45;
    const first = start + (negative ? 2 : 1);
    let number = 0;
    for (let at = first; at < this.#filled; at++) {
      const digit = (bytes[at] as number) - ZERO;
      if (bytes[at] === CR && at > first) {
        if (at + 1 === this.#filled) break;
        this.#number = negative ? -number : number;
        return bytes[at + 1] === LF ? at + 2 : INVALID;
      }
      number = number * 10 + digit;
      const padded = number < 10 && (at > first || (negative && digit === 0));
      if (digit < 0 || digit > 9 || padded || at - start > MAX_HEADER_BYTES - 3) return INVALID;
    }
    return INCOMPLETE;
  }

  #readInline(): boolean {
    const end = this.#bytes.subarray(0, this.#filled).indexOf(LF, this.#start + this.#read);
    this.#read = (end < 0 ? this.#filled : end + 1) - this.#start;
    if (this.#read > Math.min(MAX_INLINE_BYTES, this.limits.bytes)) throw new ProtocolError('too big inline request');
    if (end < 0) return false;
    const words = splitWords(this.#bytes.toString('latin1', this.#start, end));
    if (words.length > 0) this.#whole = Request.of(words);
    return true;
  }
}

const ESCAPES: Record<string, string> = { n: '\n', r: '\r', t: '\t', b: '\b', a: '\x07' };
const SPACE = ' \t\n\v\f\r';

/** Splits a line as valkey-cli does: double quotes take backslash escapes, and single quotes only `\'`. */
export function splitWords(line: string): string[] {
  const words: string[] = [];
  const endsWord = (at: number): boolean => at >= line.length || SPACE.includes(line.charAt(at));
  for (let at = 0; at < line.length; at++) {
    if (endsWord(at)) continue;
    let word = '';
    while (!endsWord(at) && line[at] !== '"' && line[at] !== "'") word += line[at++];
    if (!endsWord(at)) {
      const quote = line[at++];
      while (at < line.length && line[at] !== quote) {
        const next = line.charAt(at + 1);
        if (line[at] !== '\\' || (quote === "'" && next !== quote)) word += line[at++];
        else if (/^x[\da-fA-F]{2}/.test(line.slice(at + 1, at + 4))) {
          word += String.fromCharCode(Number.parseInt(line.slice(at + 2, at + 4), 16));
          at += 4;
        } else {
          word += ESCAPES[next] ?? next;
          at += 2;
        }
      }
      if (at >= line.length || !endsWord(++at)) throw new ProtocolError('unbalanced quotes in request');
    }
    words.push(word);
  }
  return words;
}
