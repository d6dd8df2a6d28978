import { once } from 'node:events';
import type { RouteSettings } from '../../../../shared/catalog/route-settings.js';
import { COMMAND, STATUS } from '../../../../shared/engines/mysql/wire/constants.js';
import {
  type Column,
  command,
  type OkMessage,
  parseColumn,
  parseError,
  parseOk,
} from '../../../../shared/engines/mysql/wire/messages.js';
import { frame } from '../../../../shared/engines/mysql/wire/packets.js';
import { type PacketKind, ReplyReader, type ReplyShape } from '../../../../shared/engines/mysql/wire/reply.js';
import { ApiError } from '../../../../shared/errors.js';
import type { Gateway, GatewayRequest, GatewaySession } from '../../../../shared/gateway.js';
import { connectionLost, StatementError } from './failures.js';
import { type MessageHandler, MessageStream } from './message-stream.js';

/** Receives what one command brings. Whatever it throws aborts the session. */
export interface Receiver extends Partial<Pick<MessageHandler, 'wantsRow'>> {
  onColumns?(columns: Column[]): void;
  onRow?(payload: Buffer): void;
  /** The end of a statement that has no rows, or of a CALL. */
  onOk?(ok: OkMessage): void;
}

export interface Prepared {
  id: number;
  /** With the types that the server has derived for them. */
  parameters: Column[];
}

interface Exchange {
  receiver: Receiver;
  resolve(): void;
  reject(error: unknown): void;
}

/** A connection to one database, through the proxy. It runs one command at a time. */
export class Session implements MessageHandler {
  readonly #reply = new ReplyReader(true);
  #exchange: Exchange | undefined;
  #aborted: { reason: unknown } | undefined;
  #definitions: Column[] = [];
  #prepared = { id: 0, parameters: 0 };

  static async open(gateway: Gateway, request: GatewayRequest): Promise<Session> {
    return new Session(await gateway.connect(request));
  }

  private constructor(private readonly link: GatewaySession) {
    const messages = new MessageStream(this.#reply, this);
    const lost = (): void => this.abort(this.#aborted ?? connectionLost());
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

  /** As of the last command that succeeded. */
  get inTransaction(): boolean {
    return (this.#reply.status & STATUS.inTransaction) !== 0;
  }

  query(text: string, receiver: Receiver = {}): Promise<void> {
    return this.#send(command(COMMAND.query, text), 'results', receiver);
  }

  /** The statement lasts as long as the session. */
  async prepare(text: string): Promise<Prepared> {
    await this.#send(command(COMMAND.prepare, text), 'prepared', {});
    return { id: this.#prepared.id, parameters: this.#definitions.slice(0, this.#prepared.parameters) };
  }

  /** Its rows come in the binary format. */
  execute(message: Buffer, receiver: Receiver): Promise<void> {
    return this.#send(message, 'results', receiver);
  }

  /** Cancels what runs and rolls back. The present command, and every later one, fails with `reason`. */
  abort(reason: unknown): void {
    if (this.#aborted) return;
    this.#aborted = { reason };
    if (this.#exchange) this.link.cancel();
    this.link.stream.destroy();
    this.#settle()?.reject(reason);
  }

  /** The proxy rolls back what is not committed. Never rejects. */
  async close(): Promise<void> {
    if (this.#aborted) return;
    this.#aborted = { reason: undefined };
    const closed = once(this.link.stream, 'close').catch(() => {});
    this.link.stream.write(frame(command(COMMAND.quit)));
    await closed;
  }

  wantsRow(bytes: number, continues: boolean): boolean {
    this.#announceColumns();
    return this.#exchange?.receiver.wantsRow?.(bytes, continues) ?? false;
  }

  onMessage(kind: PacketKind, payload: Buffer): void {
    const receiver = this.#exchange?.receiver;
    if (kind === 'row') receiver?.onRow?.(payload);
    else if (kind === 'definition') this.#definitions.push(parseColumn(payload));
    else if (kind === 'end') this.#announceColumns();
    else if (kind === 'ok') receiver?.onOk?.(parseOk(payload));
    else if (kind === 'prepared') this.#prepared = { id: payload.readUInt32LE(1), parameters: payload.readUInt16LE(7) };
    else if (kind === 'error') this.#fail(new StatementError(parseError(payload)));
    else if (kind === 'file') throw new ApiError('bad_request', 'LOAD DATA LOCAL needs a driver; use one, or INSERT.');
    if (this.#reply.done) this.#settle()?.resolve();
  }

  #announceColumns(): void {
    if (this.#definitions.length > 0) this.#exchange?.receiver.onColumns?.(this.#definitions.splice(0));
  }

  #fail(error: StatementError): void {
    // With no command to fail, it is the proxy saying why it ends the session.
    if (this.#exchange) this.#settle()?.reject(error);
    else this.abort(error);
  }

  #send(message: Buffer, shape: ReplyShape, receiver: Receiver): Promise<void> {
    if (this.#aborted) return Promise.reject(this.#aborted.reason);
    this.#definitions = [];
    this.#reply.expect(shape);
    return new Promise((resolve, reject) => {
      this.#exchange = { receiver, resolve, reject };
      this.link.stream.write(frame(message));
    });
  }

  #settle(): Exchange | undefined {
    const exchange = this.#exchange;
    this.#exchange = undefined;
    return exchange;
  }
}
