import { ER, errorOf, MysqlError } from '../../../../shared/engines/mysql/errors.js';
import { PROGRESS_TABLE } from '../../../../shared/engines/mysql/own-table.js';
import { STATUS } from '../../../../shared/engines/mysql/wire/constants.js';
import { errorMessage } from '../../../../shared/engines/mysql/wire/messages.js';
import { Fields, HEADER_BYTES, withLength } from '../../../../shared/engines/mysql/wire/packets.js';
import { SEEN_WHOLE_BYTES } from '../../../../shared/engines/mysql/wire/reply.js';
import type { Refusal } from '../../../../shared/errors.js';
import type { Listener, ServerConnection } from '../backend/connection.js';
import type { Client } from './client.js';

const OWN_TABLE_CELL = withLength(Buffer.from(PROGRESS_TABLE));

/**
 * Passes one reply on to the client in the chunks that it comes in, numbering its packets in place. An error is kept
 * back, and the session sends it.
 */
export class Relay implements Listener {
  /** More statements of the same query follow. */
  moreFollow = false;
  /** Rows that name the proxy's own table are left out. */
  hidesOwnTable = false;
  rowLimit = Number.POSITIVE_INFINITY;
  /** The reply's last packet waits for `finish`. */
  holdsEnd = false;
  /** That of the client's own session, if another one replies. */
  status: number | undefined;
  /** The id that the client knows its prepared statement by. */
  statementId = 0;
  onFileRequest: ((nextSequence: number) => void) | undefined;
  onOverflow: (() => void) | undefined;

  /** The message that ends the reply, if it failed. */
  error: Buffer | undefined;
  /** The reason to give in the place of the rest of the rows. */
  cutShort: Refusal | undefined;
  rows = 0;
  /** As ROW_COUNT() would give it. */
  rowCount = -1;
  insertId = 0n;
  prepared: { id: number; parameters: number } | undefined;
  #passing = false;
  #end: Buffer[] | undefined;

  constructor(
    private readonly client: Client,
    readonly connection: ServerConnection,
  ) {}

  onPacket(kind: Parameters<Listener['onPacket']>[0], bytes: Buffer, at: number, length: number): void {
    const start = at + HEADER_BYTES;
    if (kind === 'row') this.#passing = this.#passesRow(bytes, start, length);
    else if (kind !== 'more') this.#passing = this.#passes(kind, bytes, start, length);
    if (this.#passing) bytes[at + 3] = this.client.sequence++;
  }

  onBytes(bytes: Buffer, from: number, to: number): void {
    if (!this.#passing) return;
    if (this.#end) this.#end.push(Buffer.from(bytes.subarray(from, to)));
    else this.client.socket.output.add(bytes, from, to);
  }

  flush(): void {
    const { socket } = this.client;
    const { reply } = this.connection;
    if (reply.done) socket.flushSoon();
    else socket.flush();
    if (!reply.done && socket.congested) this.connection.pause();
  }

  get wantsWhole(): boolean {
    return this.hidesOwnTable;
  }

  /** That of its error, or 0. */
  get errno(): number {
    return this.error?.readUInt16LE(1) ?? 0;
  }

  /** Sends what was kept back. */
  finish(): void {
    if (this.error) this.client.send(this.error);
    if (!this.#end) return;
    this.client.socket.output.add(Buffer.concat(this.#end));
    this.client.socket.flush();
  }

  #passesRow(bytes: Buffer, start: number, length: number): boolean {
    if (
      this.hidesOwnTable &&
      length <= SEEN_WHOLE_BYTES &&
      bytes.subarray(start, start + length).includes(OWN_TABLE_CELL)
    ) {
      return false;
    }
    if (++this.rows > this.rowLimit && !this.cutShort) {
      const hint = 'Add a LIMIT, or raise max_rows_per_query, or turn off limit_wire_rows.';
      this.cutShort = new MysqlError(ER.tooBigSelect, `the result has more than ${this.rowLimit} rows`, hint);
      this.onOverflow?.();
    }
    if (this.cutShort) this.#fail(this.cutShort);
    return !this.error;
  }

  #fail(reason: Refusal): void {
    this.error ??= errorMessage(errorOf(reason));
  }

  #passes(kind: string, bytes: Buffer, start: number, length: number): boolean {
    const { reply } = this.connection;
    const interrupted = kind === 'end' || (kind === 'error' && bytes.readUInt16LE(start + 1) === ER.interrupted[0]);
    if (this.cutShort && interrupted) this.#fail(this.cutShort);
    if (kind === 'error') this.error ??= Buffer.from(bytes.subarray(start, start + length));
    if (this.error || kind === 'unasked') return false;
    if (kind === 'ok') {
      const fields = new Fields(bytes, start + 1);
      this.rowCount = fields.lengthEncoded();
      if (this.holdsEnd) this.insertId = fields.bigLengthEncoded();
    } else if (kind === 'prepared') {
      this.prepared = { id: bytes.readUInt32LE(start + 1), parameters: bytes.readUInt16LE(start + 7) };
      bytes.writeUInt32LE(this.statementId, start + 1);
    } else if (kind === 'file') this.onFileRequest?.((bytes[start - 1] as number) + 1);
    const status = (this.status ?? reply.status) | (this.moreFollow ? STATUS.moreResults : 0);
    if (reply.statusAt >= 0) bytes.writeUInt16LE(status, reply.statusAt);
    if (this.holdsEnd && reply.done) this.#end = [];
    return true;
  }
}
