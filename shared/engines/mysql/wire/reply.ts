import { HEADER, STATUS } from './constants.js';
import { encodedSize, Fields, MAX_PAYLOAD } from './packets.js';

/** `results` answer a query or an execution, `rows` a fetch or a field list, and `text` COM_STATISTICS. */
export type ReplyShape = 'results' | 'rows' | 'prepared' | 'text';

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
      case 'text':
        this.done = true;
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
