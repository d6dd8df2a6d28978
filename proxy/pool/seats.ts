import type { WireError } from '../../shared/errors.js';
import type { Route } from '../routing/route.js';
import type { Seat, ServerBudget } from './budget.js';

export interface PoolClient {
  /** The seat that it had last, which it gets again if nobody has had it since. */
  lastSeat: PoolSeat | undefined;
  readonly settingsKey: string;
  onGranted(seat: PoolSeat): void;
  onRefused(error: WireError): void;
  onRouteChange(previous: Route): void;
}

/** One backend's place in its pool. */
export interface PoolSeat extends Seat {
  readonly budget: ServerBudget;
  readonly databaseId: string;
  lastClient: PoolClient | undefined;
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
