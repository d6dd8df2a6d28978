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
import type { Gateway, GatewayRequest } from '../../../../shared/gateway.js';
import { Conversation } from '../../../queries/conversation.js';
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

/** A connection to one database, through the proxy. It runs one command at a time. */
export class Session extends Conversation<Receiver> implements MessageHandler {
  readonly #reply = new ReplyReader(true);
  readonly #messages = new MessageStream(this.#reply, this);
  #definitions: Column[] = [];
  #prepared = { id: 0, parameters: 0 };

  static async open(gateway: Gateway, request: GatewayRequest): Promise<Session> {
    return new Session(await gateway.connect(request));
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

  /** The proxy rolls back what is not committed. Never rejects. */
  close(): Promise<void> {
    return this.quit(frame(command(COMMAND.quit)));
  }

  wantsRow(bytes: number, continues: boolean): boolean {
    this.#announceColumns();
    return this.request?.wantsRow?.(bytes, continues) ?? false;
  }

  onMessage(kind: PacketKind, payload: Buffer): void {
    const receiver = this.request;
    if (kind === 'row') receiver?.onRow?.(payload);
    else if (kind === 'definition') this.#definitions.push(parseColumn(payload));
    else if (kind === 'end') this.#announceColumns();
    else if (kind === 'ok') receiver?.onOk?.(parseOk(payload));
    else if (kind === 'prepared') this.#prepared = { id: payload.readUInt32LE(1), parameters: payload.readUInt16LE(7) };
    else if (kind === 'error') this.fail(new StatementError(parseError(payload)));
    else if (kind === 'file') throw new ApiError('bad_request', 'LOAD DATA LOCAL needs a driver; use one, or INSERT.');
    if (this.#reply.done) this.succeed();
  }

  protected receive(chunk: Buffer): void {
    this.#messages.push(chunk);
  }

  protected connectionLost(): Error {
    return connectionLost();
  }

  #announceColumns(): void {
    if (this.#definitions.length > 0) this.request?.onColumns?.(this.#definitions.splice(0));
  }

  #send(message: Buffer, shape: ReplyShape, receiver: Receiver): Promise<void> {
    this.#definitions = [];
    this.#reply.expect(shape);
    return this.send(frame(message), receiver);
  }
}
