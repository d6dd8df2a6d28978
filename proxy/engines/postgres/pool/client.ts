import type { PoolSlot } from '../../../pool/budget.js';
import type { PoolClient } from '../../../pool/slots.js';
import type { Backend } from '../backend/backend.js';
import type { Sql } from '../sql/sql.js';
import type { RepeatedStatement } from '../state/auto-prepare.js';
import type { Settings } from '../state/settings.js';

export type Slot = PoolSlot<Backend>;

/** A waiting client's read by key, which is a transaction by itself and can run any number of times unnoticed. */
export interface KeyedRead {
  readonly sql: Sql;
  readonly candidate: RepeatedStatement;
  readonly settings: Settings;
  readonly isQuery: boolean;
  /** Its Bind, Describe and Execute. */
  readonly messages: Buffer;
}

/** What the pool needs to know of a client to choose its backend. */
export interface PostgresClient extends PoolClient<Backend> {
  readonly settingsKey: string;
  /** It gets no backend until the server has been checked for changes made before this time. */
  readonly arrivedAt?: number;
  /** What it waits to run, if that can go in a `ReadBatch`. */
  read?: KeyedRead;
  /** `result` is the replies to it, from BindComplete to CommandComplete, and is only lent. */
  onBatchResult?(backend: Backend, result: Buffer, ms: number): void;
  /** All that it waits to send is a Parse. */
  readonly onlyPrepares?: boolean;
  /** Whether it could notice something that other clients have left on `backend` for good. */
  wouldNotice?(backend: Backend): boolean;
}
