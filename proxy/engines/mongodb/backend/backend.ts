import type { BackendUser, PooledBackend } from '../../../pool/backend.js';
import type { ServerConnection } from './connection.js';
import { serverAnswers } from './servers.js';

/** One place on a server. Sessions, transactions and cursors belong to a login, so it keeps nothing of any client. */
export class Backend implements PooledBackend {
  readonly claimed = false;
  readonly closed: Promise<void>;
  user: BackendUser | undefined;
  spoiled = false;
  ending = false;
  busySince = 0;

  /** `kill` stops what the connection runs, and never rejects. */
  constructor(
    readonly connection: ServerConnection,
    private readonly kill: () => Promise<void>,
    private readonly onEnding: () => void,
  ) {
    this.closed = connection.closed;
    connection.onClosed = () => this.#beginEnding();
  }

  get pid(): number {
    return this.connection.id;
  }

  get heardAt(): number {
    return this.connection.heardAt;
  }

  get activity(): PooledBackend['activity'] {
    const { busy, paused } = this.connection;
    return !busy ? 'idle' : paused ? 'waiting' : 'running';
  }

  /** It then serves nobody else, whose command a late kill might meet. */
  interrupt(): Promise<void> {
    this.spoiled = true;
    return this.kill();
  }

  /** Closes, with no more word to whoever sent its command. */
  disown(): void {
    this.user = undefined;
    this.connection.ignoreReply();
    this.close();
  }

  close(): void {
    if (!this.#beginEnding()) return;
    // A server goes on with a write whose connection has closed.
    if (this.activity === 'running') void this.interrupt().then(() => this.abort());
    else this.abort();
  }

  abort(): void {
    this.connection.destroy();
  }

  serverAnswers(): Promise<boolean> {
    return serverAnswers(this.connection);
  }

  #beginEnding(): boolean {
    if (this.ending) return false;
    this.ending = true;
    this.onEnding();
    return true;
  }
}
