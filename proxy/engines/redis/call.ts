import type { Command } from '../../../shared/engines/redis/commands.js';
import type { Request } from '../../../shared/engines/redis/requests.js';
import { encode, NOTHING, RedisError, TYPE } from '../../../shared/engines/redis/resp.js';
import type { Rewrite } from './backend.js';
import { wrongArity } from './handshake.js';
import type { SendOptions } from './link.js';
import type { Session } from './session.js';
import { type ClientState, SPOILER } from './state.js';

/** It holds the place of a reply that the proxy gives, in a pipeline and in a transaction alike. */
const PLACEHOLDER = encode(['ECHO', '']);

/** One command that needs more than passing on, and the ways to reply to it. Exactly one of them must be used. */
export class Call {
  readonly state: ClientState;
  /** Under CLIENT REPLY. */
  silent: boolean;

  constructor(
    readonly session: Session,
    readonly request: Request,
    readonly command: Command,
  ) {
    this.state = session.state;
    this.silent = this.state.replies !== 'on';
    if (this.state.replies === 'skip') this.state.replies = 'on';
  }

  /** Throws unless it has so many words, with its name. */
  needs(least: number, most = least): void {
    if (this.request.count < least || this.request.count > most) throw wrongArity(this.command.name);
  }

  /** Inside a transaction it is queued, and `rewrite` gets its part of EXEC's reply. */
  forward(options: SendOptions = {}, bytes = this.request.bytes): Promise<void> {
    const { transaction } = this.state;
    if (!transaction) return this.sendNow(options, bytes);
    const { rewrite } = options;
    transaction.rewrites ||= rewrite !== undefined;
    transaction.bytes += bytes.length + 200;
    const queue: Rewrite = (reply) => {
      if (reply[0] === TYPE.error) transaction.failed = true;
      else transaction.queued.push({ bytes, rewrite });
      return reply;
    };
    return this.sendNow({ ...options, rewrite: queue }, bytes);
  }

  /** For a command that the server never queues. */
  sendNow(options: SendOptions = {}, bytes = this.request.bytes): Promise<void> {
    return this.session.send(bytes, this.#completed(options));
  }

  /** Sends a blocking command, and sends it again whenever it has had to leave its backend unanswered. */
  async block(command: () => Buffer, options: SendOptions): Promise<void> {
    const { session } = this;
    const { link } = session;
    const completed = this.#completed(options);
    await session.settle();
    let answered = false;
    const rewrite: Rewrite = (reply) => {
      link.blocked = 'unsent';
      answered = !reply.toString('latin1', 0, 40).startsWith('-UNBLOCKED client unblocked');
      return answered ? (completed.rewrite?.(reply) ?? reply) : NOTHING;
    };
    link.blocked = 'unsent';
    try {
      while (!answered) {
        await session.ready(true);
        await session.send(command(), { ...completed, rewrite, own: true });
        await session.until(() => link.blocked === 'unsent');
      }
    } finally {
      if (link.inFlight > 0 && !answered) link.dropBackend();
      link.blocked = undefined;
    }
  }

  /** `reply` is called in the command's turn, and may throw a `RedisError`. */
  answer(reply: () => Buffer, own = false): Promise<void> {
    const rewrite = (): Buffer => {
      try {
        return reply();
      } catch (error) {
        if (error instanceof RedisError) return encode(error);
        throw error;
      }
    };
    return this.forward({ rewrite, own }, PLACEHOLDER);
  }

  refuse(error: RedisError): Promise<void> {
    const { transaction } = this.state;
    this.session.services.pools.metrics.refusals.inc({ sqlstate: error.code });
    const rewrite = (): Buffer => {
      if (transaction) transaction.failed = true;
      return encode(error);
    };
    return this.sendNow({ rewrite }, transaction ? encode(SPOILER) : PLACEHOLDER);
  }

  #completed(options: SendOptions): SendOptions {
    const silence: Rewrite = (reply) => {
      options.rewrite?.(reply);
      return NOTHING;
    };
    return { ...options, label: this.command.label, rewrite: this.silent ? silence : options.rewrite };
  }
}
