import type { WireError } from '../../shared/errors.js';
import type { Backend } from '../engines/postgres/backend/backend.js';
import type { Ride } from '../engines/postgres/pool/read-batch.js';
import type { Route } from '../routing/route.js';
import type { Seat, ServerBudget } from './budget.js';

export interface PoolClient {
  /** The seat that it had last, which it gets again if nobody has had it since. */
  lastSeat: PoolSeat | undefined;
  readonly settingsKey: string;
  /** It gets no backend until the server has been checked for changes made before this time. */
  readonly arrivedAt?: number;
  /** What it waits to run, if that can go in a convoy. */
  ride?: Ride;
  /** All that it waits to send is a Parse. */
  readonly onlyPrepares?: boolean;
  /** Whether it could notice something that other clients have left on `backend` for good. */
  minds?(backend: Backend): boolean;
  /** It is the proxy's own, and counts as no client. */
  readonly isProxy?: boolean;
  onGranted(seat: PoolSeat): void;
  onRefused(error: WireError): void;
  onRouteChange(previous: Route): void;
}

export interface Waiter {
  readonly client: PoolClient;
  readonly since: number;
}

/** One backend's place in its pool. */
export interface PoolSeat extends Seat {
  readonly budget: ServerBudget;
  readonly databaseId: string;
  lastClient: PoolClient | undefined;
  /** What a `ServerCheck` found when the backend was new. */
  defaults?: string;
}

/** The seats of one pool that no client has. */
export class IdleSeats {
  /** The longest unused first. */
  readonly #seats: PoolSeat[] = [];

  get count(): number {
    return this.#seats.length;
  }

  get oldest(): PoolSeat | undefined {
    return this.#seats[0];
  }

  get newest(): PoolSeat | undefined {
    return this.#seats.at(-1);
  }

  find(suits: (seat: PoolSeat) => boolean): PoolSeat | undefined {
    return this.#seats.findLast(suits);
  }

  add(seat: PoolSeat, now: number): void {
    seat.idleSince = now;
    this.#seats.push(seat);
  }

  remove(seat: PoolSeat): void {
    if (seat.idleSince === undefined) return;
    seat.idleSince = undefined;
    const seats = this.#seats;
    for (let index = seats.lastIndexOf(seat) + 1; index < seats.length; index++) {
      seats[index - 1] = seats[index] as PoolSeat;
    }
    seats.pop();
  }

  /** The client's own, else one on which no other client may still want `currval`, best with the same settings. */
  bestFor(client: PoolClient): PoolSeat | undefined {
    return (
      ownSeat(client) ??
      this.#seats.findLast((seat) => isUnclaimed(seat) && seat.backend.settingsKey === client.settingsKey) ??
      this.#seats.findLast(isUnclaimed)
    );
  }

  /** The longest unused first. */
  close(count = this.count): void {
    for (const { backend } of this.#seats.slice(0, count)) backend.close();
  }
}

export function ownSeat(client: PoolClient): PoolSeat | undefined {
  const seat = client.lastSeat;
  return seat?.idleSince !== undefined && seat.lastClient === client ? seat : undefined;
}

function isUnclaimed({ backend }: PoolSeat): boolean {
  return backend.tracesOf?.gone !== false;
}
