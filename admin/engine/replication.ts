import type { PlacedDatabase } from '../../shared/catalog/tables/core.js';
import type { Move } from '../../shared/catalog/tables/tenants.js';
import type { Services } from '../services.js';

/** A verified copy that follows its source. */
export interface Replica {
  /** Waits until the target has all that the source has now. Resolves to the milliseconds that took. */
  catchUp(): Promise<number>;
  /** Whether a transaction is open on the source that a pause would have to wait for. */
  hasLongTransaction(): Promise<boolean>;
  /** Ends those whose clients have been silent for that long. */
  endAbandonedTransactions(silentMs: number): Promise<void>;
  /**
   * Makes the target whole and durable, while the source is fenced and its clients wait.
   * Resolves to false, with nothing done, if the control plane is at work on the source.
   */
  complete(): Promise<boolean>;
}

/** Live moves, by the engine's own replication. */
export interface Replication {
  /** What may lengthen the pause at cutover. */
  pauseWarnings(services: Services, source: PlacedDatabase): Promise<string[]>;
  /** Fills the empty `to`, and lends it as a replica, with services that fail if its server stops answering. */
  withReplica(
    services: Services,
    move: Move,
    databases: { from: PlacedDatabase; to: PlacedDatabase },
    work: (services: Services, replica: Replica) => Promise<void>,
  ): Promise<void>;
  /** Leaves the source of a move that did not switch as it was. Safe to repeat. */
  releaseSource(services: Services, move: Move, source: PlacedDatabase): Promise<void>;
  /** Parts the target of a move that switched from its source. Safe to repeat. */
  releaseTarget(services: Services, target: PlacedDatabase): Promise<void>;
}
