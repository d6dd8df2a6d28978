/** One connection to a server, as its pool and budget see it. Times are those of `performance.now()`. */
export interface PooledBackend {
  /** The server's id for it. */
  readonly pid: number;
  /** Who has it now. The engine sets it, and the pool clears it on release. */
  user: BackendUser | undefined;
  /** `waiting`: for its client, in the middle of a transaction, a request or a result. */
  readonly activity: 'idle' | 'waiting' | 'running';
  /** Its last client may yet want what it left there, so others get it only when no other is to be had. */
  readonly claimed: boolean;
  /** It is not to serve another client. */
  readonly spoiled: boolean;
  /** It has begun to close, or is lost. */
  readonly ending: boolean;
  /** Resolves once the server has let go of it. */
  readonly closed: Promise<void>;
  /** When the server last sent something, and when the statement that runs began. */
  readonly heardAt: number;
  readonly busySince: number;
  /** Stops what runs, and logs out. Its user is not told. */
  close(): void;
  /** Drops the connection to a server that has stopped answering. Its user is told. */
  abort(loss: { silent: true }): void;
  /** Whether its server reacts to a new connection at all. Never rejects. */
  serverAnswers(): Promise<boolean>;
}

export interface BackendUser {
  /** It keeps the backend between transactions. */
  readonly pinned?: boolean;
  /** It counts towards the share that pins have. By default, whatever is pinned does. */
  readonly holdsPin?: boolean;
  /** When it got the backend, if it can be made to give it up by `evict`. */
  readonly since?: number;
  /** The last resort: its backend is about to be closed for a tenant that has none. */
  evict?(): void;
  /** Every 50 ms, for its time limits. */
  onTick(now: number): void;
}
