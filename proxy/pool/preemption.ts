import type { PooledBackend } from './backend.js';

/** A tenant's only backend is left to a running statement for this long. */
const SOLE_STATEMENT_MS = 5_000;

/**
 * The slot to take from its client when a server's budget has stood still for `stallMs` while a tenant waits for a
 * first backend. `heldBy` counts a tenant's backends, and `fewest` is the waiting tenant's count.
 */
export function chooseVictim<Slot extends { backend: PooledBackend; tenant: string }>(
  slots: Iterable<Slot>,
  heldBy: (tenant: string) => number,
  { fewest, stallMs, now }: { fewest: number; stallMs: number; now: number },
): Slot | undefined {
  const candidates = [...slots].flatMap((slot) => {
    const { user, activity, busySince } = slot.backend;
    const held = heldBy(slot.tenant);
    if (user?.since === undefined || now - user.since < stallMs || held <= fewest) return [];
    const running = activity === 'running';
    if (running && held === 1 && now - busySince < SOLE_STATEMENT_MS) return [];
    // First the tenants that keep others, then the client that loses least, then the newest.
    const loss = activity === 'idle' ? (user.holdsPin ? 2 : 0) : running ? 3 : 1;
    return { slot, rank: [held > 1 ? 0 : 1, loss, -held, -user.since] };
  });
  const order = (a: number[], b: number[]): number => a.reduce((found, x, at) => found || x - (b[at] as number), 0);
  return candidates.sort((a, b) => order(a.rank, b.rank))[0]?.slot;
}
