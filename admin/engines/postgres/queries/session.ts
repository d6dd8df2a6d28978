import { serialize } from 'pg-protocol';
import { OWN_STATEMENTS } from '../../../../shared/engines/postgres/sql/own-statements.js';
import { SQLSTATE } from '../../../../shared/engines/postgres/sqlstate.js';
import { ApiError } from '../../../../shared/errors.js';
import type { Gateway, GatewayRequest } from '../../../../shared/gateway.js';
import { CONNECTION_LOST, Conversation } from '../../../queries/conversation.js';
import { StatementError } from './failures.js';
import { type MessageHandler, MessageStream } from './message-stream.js';

const code = (letter: string): number => letter.charCodeAt(0);
const DATA_ROW = code('D');
/** More than the description of the widest row, or of the most parameters, can take. */
const MAX_OTHER_MESSAGE = 512 * 1024;

export interface Field {
  name: string;
  typeId: number;
}

/** Receives what one exchange brings. Whatever it throws aborts the session. */
export interface Receiver {
  onParameters?(typeIds: number[]): void;
  onFields?(fields: Field[]): void;
  /** Asked before a row is read; a row that is not wanted is never held. */
  wantsRow?(bytes: number): boolean;
  /** The body of a DataRow, valid only during the call. */
  onRow?(bytes: Buffer, start: number, end: number): void;
  onComplete?(tag: string): void;
}

/** The message that ends an exchange. */
const ENDINGS = { description: 'Tn', execution: 'CsI', ready: 'Z' };

/** Parse, Bind and Describe, for the unnamed statement. */
export function prepareMessages(text: string, values: (string | null)[] = [], portal = ''): Buffer[] {
  return [
    serialize.parse({ text }),
    serialize.bind({ values, portal }),
    serialize.describe({ type: 'P', name: portal }),
  ];
}

/** A connection to one database, through the proxy. It runs one exchange at a time. */
export class Session extends Conversation<{ receiver: Receiver; ending: string }> implements MessageHandler {
  readonly #messages = new MessageStream(this);
  /** The greeting ends with one too. */
  #readyOwed = 1;
  #unsynced = false;
  #failed = false;
  #inTransaction = false;

  static async open(gateway: Gateway, request: GatewayRequest): Promise<Session> {
    return new Session(await gateway.connect(request));
  }

  /** Whether nothing could tell it from a session that was opened for `request` just now. */
  isAsNewFor(request: GatewayRequest): boolean {
    return !this.hasEnded && !this.#unsynced && this.#readyOwed === 0 && this.link.isAsNewFor(request.grant);
  }

  /** Whether the caller's SQL has left a transaction open. */
  get inTransaction(): boolean {
    return this.#inTransaction;
  }

  /** Sends extended-protocol messages. Until an exchange ends with `ready`, nothing that they did is committed. */
  exchange(messages: Buffer[], until: keyof typeof ENDINGS, receiver: Receiver = {}): Promise<void> {
    return this.#send([...messages, until === 'ready' ? serialize.sync() : serialize.flush()], until, receiver);
  }

  /** Runs several statements as PostgreSQL runs one Query message. */
  script(text: string, receiver: Receiver): Promise<void> {
    return this.#send([serialize.query(text)], 'ready', receiver);
  }

  pause(): void {
    this.link.stream.pause();
  }

  resume(): void {
    this.link.stream.resume();
  }

  /** Rolls back what is not committed, in a way that leaves the backend fit for the pool. Never rejects. */
  async close(): Promise<void> {
    try {
      if (this.#unsynced || this.#readyOwed > 0) {
        const undo = this.#unsynced && !this.#failed;
        const messages = undo ? [...prepareMessages(OWN_STATEMENTS.rollback), serialize.execute()] : [];
        await this.exchange(messages, 'ready');
      }
      if (this.#inTransaction) await this.script(OWN_STATEMENTS.rollback, {});
      await this.quit(serialize.end());
    } catch {
      // Dropping the stream rolls back too.
      this.abort(undefined);
    }
  }

  bytesToKeep(type: number, length: number): number {
    if (type !== DATA_ROW) return Math.min(length, MAX_OTHER_MESSAGE);
    return this.request?.receiver.wantsRow?.(length) ? length : 0;
  }

  onMessage(type: number, bytes: Buffer, start: number, end: number): void {
    const receiver = this.request?.receiver;
    if (type === DATA_ROW) {
      if (end > start) receiver?.onRow?.(bytes, start, end);
      return;
    }
    const letter = String.fromCharCode(type);
    if (letter === 'Z') {
      this.#inTransaction = bytes[start] !== code('I');
      this.#failed = false;
      if (--this.#readyOwed > 0) return;
    } else if (letter === 'E') this.fail(StatementError.parse(bytes.subarray(start, end)));
    else if (letter === 'T') receiver?.onFields?.(readFields(bytes, start));
    else if (letter === 't') receiver?.onParameters?.(readTypeIds(bytes, start));
    else if (letter === 'C') receiver?.onComplete?.(bytes.toString('latin1', start, end - 1));
    else if (letter === 'G' || letter === 'H') {
      throw new ApiError('bad_request', 'COPY does not work over HTTP; use the wire, INSERT or POST /v1/export.', {
        reason: 'copy_over_http',
      });
    }
    if (this.request?.ending.includes(letter)) this.succeed();
  }

  protected override fail(error: unknown): void {
    this.#failed = true;
    super.fail(error);
  }

  protected receive(chunk: Buffer): void {
    this.#messages.push(chunk);
  }

  protected connectionLost(): Error {
    return new StatementError(SQLSTATE.connectionFailure, CONNECTION_LOST);
  }

  #send(messages: Buffer[], until: keyof typeof ENDINGS, receiver: Receiver): Promise<void> {
    this.#unsynced = until !== 'ready';
    if (until === 'ready') this.#readyOwed++;
    return this.send(Buffer.concat(messages), { receiver, ending: ENDINGS[until] });
  }
}

function readFields(bytes: Buffer, start: number): Field[] {
  const fields: Field[] = [];
  for (let at = start + 2, left = bytes.readUInt16BE(start); left > 0; left--) {
    const nameEnd = bytes.indexOf(0, at);
    fields.push({ name: bytes.toString('utf8', at, nameEnd), typeId: bytes.readUInt32BE(nameEnd + 7) });
    at = nameEnd + 19;
  }
  return fields;
}

function readTypeIds(bytes: Buffer, start: number): number[] {
  return Array.from({ length: bytes.readUInt16BE(start) }, (_, index) => bytes.readUInt32BE(start + 2 + 4 * index));
}
