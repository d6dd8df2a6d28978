import { setTimeout as sleep } from 'node:timers/promises';
import pTimeout from 'p-timeout';

const PATIENCE_MS = 90_000;

/** Polls until `check` gives something truthy, and resolves to that. A check that throws is tried again, and one that hangs is given up. */
export async function until<T>(what: string, check: () => T | Promise<T>, timeoutMs = PATIENCE_MS) {
  const deadline = Date.now() + timeoutMs;
  let cause: unknown;
  for (let pause = 10; Date.now() < deadline; pause = Math.min(pause * 1.5, 200)) {
    try {
      const value = await pTimeout(Promise.resolve(check()), { milliseconds: Math.max(timeoutMs, PATIENCE_MS) });
      if (value) return value as Exclude<NonNullable<T>, false>;
    } catch (error) {
      cause = error;
    }
    await sleep(pause);
  }
  throw new Error(`Gave up waiting until ${what}${cause ? `: ${cause}` : ''}`, { cause });
}
