import type { Refusal } from '../../shared/errors.js';
import type { Route } from '../routing/route.js';
import type { PooledBackend } from './backend.js';
import type { PoolSlot } from './budget.js';

export interface PoolClient<Kind extends PooledBackend = PooledBackend> {
  /** The slot that it had last, which it gets again if nobody has had it since. */
  lastSlot: PoolSlot<Kind> | undefined;
  /** It is the proxy's own, and counts as no client. */
  readonly isProxy?: boolean;
  onGranted(slot: PoolSlot<Kind>): void;
  onRefused(error: Refusal): void;
  onRouteChange(previous: Route): void;
}

export interface Waiter<Client> {
  readonly client: Client;
  readonly since: number;
}

/** The slots of one pool that no client has. */
export class IdleSlots<Kind extends PooledBackend> {
  /** The longest unused first. */
  readonly #slots: PoolSlot<Kind>[] = [];

  get count(): number {
    return this.#slots.length;
  }

  get oldest(): PoolSlot<Kind> | undefined {
    return this.#slots[0];
  }

  get newest(): PoolSlot<Kind> | undefined {
    return this.#slots.at(-1);
  }

  find(suits: (slot: PoolSlot<Kind>) => boolean): PoolSlot<Kind> | undefined {
    return this.#slots.findLast(suits);
  }

  add(slot: PoolSlot<Kind>, now: number): void {
    slot.idleSince = now;
    this.#slots.push(slot);
  }

  remove(slot: PoolSlot<Kind>): void {
    if (slot.idleSince === undefined) return;
    slot.idleSince = undefined;
    if (this.#slots.at(-1) === slot) this.#slots.pop();
    else this.#slots.splice(this.#slots.indexOf(slot), 1);
  }

  /** The longest unused first. */
  close(count = this.count): void {
    for (const { backend } of this.#slots.slice(0, count)) backend.close();
  }
}

export function ownSlot<Kind extends PooledBackend>(client: PoolClient<Kind>): PoolSlot<Kind> | undefined {
  const slot = client.lastSlot;
  return slot?.idleSince !== undefined && slot.lastClient === client ? slot : undefined;
}
