import type { Backend } from '../engines/postgres/backend/backend.js';

/** A tenant's only backend is left to a running statement for this long. */
const SOLE_STATEMENT_MS = 5_000;

/**
 * The seat to take from its client when a server's budget has stood still for `stallMs` while a tenant waits for a
 * first backend. `heldBy` counts a tenant's backends, and `fewest` is the waiting tenant's count.
 */
export function chooseVictim<Seat extends { backend: Backend; tenant: string }>(
  seats: Iterable<Seat>,
  heldBy: (tenant: string) => number,
  { fewest, stallMs, now }: { fewest: number; stallMs: number; now: number },
): Seat | undefined {
  const candidates = [...seats].flatMap((seat) => {
    const { user, replies, busySince, paused } = seat.backend;
    const held = heldBy(seat.tenant);
    if (user?.since === undefined || now - user.since < stallMs || held <= fewest) return [];
    const running = replies.head !== undefined && !replies.copyingIn && !paused;
    if (running && held === 1 && now - busySince < SOLE_STATEMENT_MS) return [];
    // First the tenants that keep others, then the client that loses least, then the newest.
    const loss = replies.idle ? (user.holdsPin ? 2 : 0) : running ? 3 : 1;
    return { seat, rank: [held > 1 ? 0 : 1, loss, -held, -user.since] };
  });
  const order = (a: number[], b: number[]): number => a.reduce((found, x, at) => found || x - (b[at] as number), 0);
  return candidates.sort((a, b) => order(a.rank, b.rank))[0]?.seat;
}
