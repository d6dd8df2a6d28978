import { HEADER, STATUS } from './constants.js';
import { SHA2 } from './handshake.js';
import { encodedSize, Fields, HEADER_BYTES, lengthAt, MAX_PAYLOAD } from './packets.js';

/** `results` answer a query or an execution, `rows` a fetch or a field list, `text` COM_STATISTICS, and `login` a step of one. */
export type ReplyShape = 'results' | 'rows' | 'prepared' | 'text' | 'login';

/** `ok` stands alone, `end` closes rows, and `eof` closes definitions. `file` asks for a local file. */
export type PacketKind = 'ok' | 'end' | 'eof' | 'error' | 'file' | 'prepared' | 'count' | 'definition' | 'row' | 'text';

/** No packet's kind or status takes more of its payload than this to tell. */
export const TELLING_BYTES = 23;

/** Follows a server's reply packet by packet, to tell what each one is and which is the last. */
export class ReplyReader {
  done = true;
  /** From the last packet that had them. */
  status: number = STATUS.autocommit;
  warnings = 0;
  /** Where the status stands in the bytes of the last packet, or -1. */
  statusAt = -1;
  #expects: ReplyShape | 'definitions' = 'results';
  #definitions = 0;
  /** Those of a prepared statement's columns, which follow those of its parameters. Undefined where rows follow. */
  #laterDefinitions: number | undefined;

  constructor(private readonly deprecateEof: boolean) {}

  expect(shape: ReplyShape): void {
    this.#expects = shape;
    this.done = false;
  }

  /** Takes each packet that does not continue another. Its payload starts at `at`, and may be cut to `TELLING_BYTES`. */
  read(bytes: Buffer, at: number, length: number): PacketKind {
    const first = length === 0 ? -1 : (bytes[at] as number);
    this.statusAt = -1;
    if (first === HEADER.error) {
      this.done = true;
      return 'error';
    }
    switch (this.#expects) {
      case 'rows':
        if (first !== HEADER.eof || length === MAX_PAYLOAD) return 'row';
        this.#endResult(bytes, at, this.deprecateEof);
        return 'end';
      case 'definitions':
        return this.#readDefinition(bytes, at);
      case 'results':
        if (first === HEADER.localFile) return 'file';
        if (first === HEADER.ok) {
          this.#endResult(bytes, at, true);
          return 'ok';
        }
        this.#expectDefinitions(first < 0xfb ? first : new Fields(bytes, at).lengthEncoded(), undefined);
        return 'count';
      case 'prepared':
        this.#expectDefinitions(bytes.readUInt16LE(at + 7), bytes.readUInt16LE(at + 5));
        return 'prepared';
      case 'login':
      case 'text':
        this.done = this.#expects === 'text' || length !== 2 || bytes[at + 1] !== SHA2.fastLoginDone;
        return 'text';
    }
  }

  #expectDefinitions(count: number, later: number | undefined): void {
    this.#expects = 'definitions';
    this.#definitions = count;
    this.#laterDefinitions = later;
    if (count === 0) this.#endDefinitions();
  }

  #readDefinition(bytes: Buffer, at: number): PacketKind {
    if (this.#definitions > 0) {
      if (--this.#definitions === 0 && this.deprecateEof) this.#endDefinitions();
      return 'definition';
    }
    this.#readStatus(bytes, at, false);
    this.#endDefinitions();
    // A cursor's rows come when they are fetched.
    if (this.#expects === 'rows' && this.status & STATUS.cursorExists) this.done = true;
    return 'eof';
  }

  #endDefinitions(): void {
    const later = this.#laterDefinitions;
    if (later === undefined) this.#expects = 'rows';
    else if (later > 0) this.#expectDefinitions(later, 0);
    else this.done = true;
  }

  #endResult(bytes: Buffer, at: number, asOk: boolean): void {
    this.#readStatus(bytes, at, asOk);
    this.#expects = 'results';
    this.done = (this.status & STATUS.moreResults) === 0;
  }

  #readStatus(bytes: Buffer, at: number, asOk: boolean): void {
    let statusAt = at + 3;
    if (asOk) {
      const insertIdAt = at + 1 + encodedSize(bytes[at + 1] as number);
      statusAt = insertIdAt + encodedSize(bytes[insertIdAt] as number);
    }
    this.statusAt = statusAt;
    this.status = bytes.readUInt16LE(statusAt);
    this.warnings = bytes.readUInt16LE(asOk ? statusAt + 2 : at + 1);
  }
}

/** Up to this size, an error is whole when a sink hears of it, and so is any packet if the sink asks for that. */
export const SEEN_WHOLE_BYTES = 4_096;

export interface ReplySink {
  readonly wantsWhole?: boolean;
  /** A packet's header starts at `at`. `more` continues the packet before it, and `unasked` is part of no reply. */
  onPacket(kind: PacketKind | 'more' | 'unasked', bytes: Buffer, at: number, length: number): void;
  /** The next bytes of that packet, its header included. */
  onBytes(bytes: Buffer, from: number, to: number): void;
}

/** Finds a reply's packets in chunks of any size, and copies no more than the start of a packet that a chunk cuts. */
export class ReplyStream extends ReplyReader {
  #left = 0;
  #continued = false;
  #partial: Buffer | undefined;

  /** The sink has had the start of a message, and not yet its end. */
  get midMessage(): boolean {
    return this.#left > 0 || this.#continued;
  }

  push(chunk: Buffer, sink: ReplySink): void {
    let at = 0;
    while (this.#partial && at < chunk.length) {
      const end = Math.min(chunk.length, at + bytesToSee(this.#partial, 0, sink) - this.#partial.length);
      const joined = Buffer.concat([this.#partial, chunk.subarray(at, end)]);
      this.#partial = undefined;
      this.#walk(joined, 0, sink);
      at = end;
    }
    this.#walk(chunk, at, sink);
  }

  #walk(bytes: Buffer, from: number, sink: ReplySink): void {
    for (let at = from; at < bytes.length; ) {
      if (this.#left === 0) {
        if (bytes.length - at < bytesToSee(bytes, at, sink)) {
          this.#partial = Buffer.from(bytes.subarray(at));
          return;
        }
        const length = lengthAt(bytes, at);
        const kind = this.#continued ? 'more' : this.done ? 'unasked' : this.read(bytes, at + HEADER_BYTES, length);
        sink.onPacket(kind, bytes, at, length);
        this.#continued = length === MAX_PAYLOAD;
        this.#left = HEADER_BYTES + length;
      }
      const end = Math.min(bytes.length, at + this.#left);
      sink.onBytes(bytes, at, end);
      this.#left -= end - at;
      at = end;
    }
  }
}

function bytesToSee(bytes: Buffer, at: number, { wantsWhole }: ReplySink): number {
  if (bytes.length - at < HEADER_BYTES) return HEADER_BYTES;
  const length = lengthAt(bytes, at);
  const whole = length <= SEEN_WHOLE_BYTES && (wantsWhole || bytes[at + HEADER_BYTES] === HEADER.error);
  return HEADER_BYTES + (whole ? length : Math.min(length, TELLING_BYTES));
}
