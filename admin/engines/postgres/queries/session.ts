import { once } from 'node:events';
import { serialize } from 'pg-protocol';
import type { RouteSettings } from '../../../../shared/catalog/route-settings.js';
import { OWN_STATEMENTS } from '../../../../shared/engines/postgres/sql/own-statements.js';
import { SQLSTATE } from '../../../../shared/engines/postgres/sqlstate.js';
import { ApiError } from '../../../../shared/errors.js';
import type { Gateway, GatewayRequest, GatewaySession } from '../../../../shared/gateway.js';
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
export class Session implements MessageHandler {
  #exchange: { receiver: Receiver; ending: string; resolve(): void; reject(error: unknown): void } | undefined;
  /** The greeting ends with one too. */
  #readyOwed = 1;
  #unsynced = false;
  #failed = false;
  #inTransaction = false;
  #aborted: { reason: unknown } | undefined;

  static async open(gateway: Gateway, request: GatewayRequest): Promise<Session> {
    return new Session(await gateway.connect(request));
  }

  private constructor(private readonly link: GatewaySession) {
    const messages = new MessageStream(this);
    const lost = (): void => {
      if (this.#aborted) return;
      const message = 'The connection to the database was lost; check whether a write arrived before repeating it.';
      this.abort(new StatementError(SQLSTATE.connectionFailure, message));
    };
    link.stream.on('error', lost).on('end', lost).on('close', lost);
    link.stream.on('data', (chunk: Buffer) => {
      try {
        messages.push(chunk);
      } catch (error) {
        this.abort(error);
      }
    });
  }

  get settings(): RouteSettings {
    return this.link.settings();
  }

  /** Whether nothing could tell it from a session that was opened for `request` just now. */
  isAsNewFor(request: GatewayRequest): boolean {
    return !this.#aborted && !this.#unsynced && this.#readyOwed === 0 && this.link.isAsNewFor(request.grant);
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

  /** Cancels what runs and rolls back. The present exchange, and every later one, fails with `reason`. */
  abort(reason: unknown): void {
    if (this.#aborted) return;
    this.#aborted = { reason };
    if (this.#exchange) this.link.cancel();
    this.link.stream.destroy();
    this.#settle()?.reject(reason);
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
      if (this.#aborted) return;
      this.#aborted = { reason: undefined };
      // The proxy may still be checking the backend, and would discard it if the stream were dropped now.
      this.link.stream.write(serialize.end());
      await once(this.link.stream, 'close');
    } catch {
      // Dropping the stream rolls back too.
      this.abort(undefined);
    }
  }

  bytesToKeep(type: number, length: number): number {
    if (type !== DATA_ROW) return Math.min(length, MAX_OTHER_MESSAGE);
    return this.#exchange?.receiver.wantsRow?.(length) ? length : 0;
  }

  onMessage(type: number, bytes: Buffer, start: number, end: number): void {
    const receiver = this.#exchange?.receiver;
    if (type === DATA_ROW) {
      if (end > start) receiver?.onRow?.(bytes, start, end);
      return;
    }
    const letter = String.fromCharCode(type);
    if (letter === 'Z') {
      this.#inTransaction = bytes[start] !== code('I');
      this.#failed = false;
      if (--this.#readyOwed > 0) return;
    } else if (letter === 'E') this.#fail(StatementError.parse(bytes.subarray(start, end)));
    else if (letter === 'T') receiver?.onFields?.(readFields(bytes, start));
    else if (letter === 't') receiver?.onParameters?.(readTypeIds(bytes, start));
    else if (letter === 'C') receiver?.onComplete?.(bytes.toString('latin1', start, end - 1));
    else if (letter === 'G' || letter === 'H') {
      throw new ApiError('bad_request', 'COPY does not work over HTTP; use the wire, INSERT or POST /v1/export.', {
        reason: 'copy_over_http',
      });
    }
    if (this.#exchange?.ending.includes(letter)) this.#settle()?.resolve();
  }

  #fail(error: StatementError): void {
    this.#failed = true;
    // With no exchange to fail, it is the proxy saying why it ends the session.
    if (this.#exchange) this.#settle()?.reject(error);
    else this.abort(error);
  }

  #send(messages: Buffer[], until: keyof typeof ENDINGS, receiver: Receiver): Promise<void> {
    if (this.#aborted) return Promise.reject(this.#aborted.reason);
    this.#unsynced = until !== 'ready';
    if (until === 'ready') this.#readyOwed++;
    return new Promise((resolve, reject) => {
      this.#exchange = { receiver, ending: ENDINGS[until], resolve, reject };
      this.link.stream.write(Buffer.concat(messages));
    });
  }

  #settle(): { resolve(): void; reject(error: unknown): void } | undefined {
    const exchange = this.#exchange;
    this.#exchange = undefined;
    return exchange;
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
