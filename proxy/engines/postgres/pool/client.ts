import type { PoolSlot } from '../../../pool/budget.js';
import type { PoolClient } from '../../../pool/slots.js';
import type { Backend } from '../backend/backend.js';
import type { Ride } from './read-batch.js';

export type Slot = PoolSlot<Backend>;

/** What the pool needs to know of a client to choose its backend. */
export interface PostgresClient extends PoolClient<Backend> {
  readonly settingsKey: string;
  /** It gets no backend until the server has been checked for changes made before this time. */
  readonly arrivedAt?: number;
  /** What it waits to run, if that can go in a convoy. */
  ride?: Ride;
  /** All that it waits to send is a Parse. */
  readonly onlyPrepares?: boolean;
  /** Whether it could notice something that other clients have left on `backend` for good. */
  minds?(backend: Backend): boolean;
}
