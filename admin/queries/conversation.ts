import { once } from 'node:events';
import type { RouteSettings } from '../../shared/catalog/route-settings.js';
import { ApiError } from '../../shared/errors.js';
import type { GatewaySession } from '../../shared/gateway.js';
import type { QueryCaller } from '../engine/queries.js';

export const CONNECTION_LOST =
  'The connection to the database was lost; check whether a write arrived before repeating it.';

/**
 * A connection to one database through the gateway, with one request under way at a time. An engine adds its protocol.
 * `Request` is what it needs to know while a reply arrives.
 */
export abstract class Conversation<Request> {
  #pending: { request: Request; resolve(): void; reject(error: unknown): void } | undefined;
  #ended: { reason: unknown } | undefined;

  constructor(protected readonly link: GatewaySession) {
    const lost = (): void => {
      if (!this.#ended) this.abort(this.connectionLost());
    };
    link.stream.on('error', lost).on('end', lost).on('close', lost);
    link.stream.on('data', (chunk: Buffer) => {
      try {
        this.receive(chunk);
      } catch (error) {
        this.abort(error);
      }
    });
  }

  /** The chunk is valid only during the call. Whatever this throws aborts the conversation. */
  protected abstract receive(chunk: Buffer): void;

  /** The engine's error with `CONNECTION_LOST` as its message. */
  protected abstract connectionLost(): Error;

  get settings(): RouteSettings {
    return this.link.settings();
  }

  /** Cancels what runs and rolls back. The present request, and every later one, fails with `reason`. */
  abort(reason: unknown): void {
    if (this.#ended) return;
    this.#ended = { reason };
    if (this.#pending) this.link.cancel();
    this.link.stream.destroy();
    this.fail(reason);
  }

  /** Aborts if the caller hangs up during `work`. */
  async whileCallerWaits<Value>({ response }: QueryCaller, work: () => Promise<Value>): Promise<Value> {
    const hangUp = (): void => this.abort(new ApiError('bad_request', 'The caller hung up.'));
    response.on('close', hangUp);
    if (response.destroyed) hangUp();
    try {
      return await work();
    } finally {
      response.off('close', hangUp);
    }
  }

  /** Reads nothing more until then, which holds the database back. */
  pauseUntil(caughtUp: Promise<void> | undefined): void {
    const { stream } = this.link;
    if (!caughtUp || stream.isPaused()) return;
    stream.pause();
    void caughtUp.then(() => stream.resume());
  }

  protected get hasEnded(): boolean {
    return this.#ended !== undefined;
  }

  protected get request(): Request | undefined {
    return this.#pending?.request;
  }

  /** Settles once `receive` has called `succeed` or `fail`. */
  protected send(bytes: Buffer, request: Request): Promise<void> {
    if (this.#ended) return Promise.reject(this.#ended.reason);
    return new Promise((resolve, reject) => {
      this.#pending = { request, resolve, reject };
      this.link.stream.write(bytes);
    });
  }

  protected succeed(): void {
    this.#pending?.resolve();
    this.#pending = undefined;
  }

  /** With no request to fail, it is the proxy saying why it ends the session. */
  protected fail(error: unknown): void {
    if (this.#pending) this.#pending.reject(error);
    else this.abort(error);
    this.#pending = undefined;
  }

  /** Has the proxy close the stream: were it dropped, a backend still being checked would be discarded. Never rejects. */
  protected async quit(goodbye: Buffer): Promise<void> {
    if (this.#ended) return;
    this.#ended = { reason: undefined };
    const closed = once(this.link.stream, 'close').catch(() => {});
    this.link.stream.write(goodbye);
    await closed;
  }
}
