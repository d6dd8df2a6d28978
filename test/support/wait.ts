import { setTimeout as sleep } from 'node:timers/promises';

/** Polls until `check` gives something truthy, and resolves to that. A check that throws is tried again. */
export async function until<T>(what: string, check: () => T | Promise<T>, timeoutMs = 90_000) {
  const deadline = Date.now() + timeoutMs;
  let cause: unknown;
  for (let pause = 10; Date.now() < deadline; pause = Math.min(pause * 1.5, 200)) {
    try {
      const value = await check();
      if (value) return value as Exclude<NonNullable<T>, false>;
    } catch (error) {
      cause = error;
    }
    await sleep(pause);
  }
  throw new Error(`Gave up waiting until ${what}${cause ? `: ${cause}` : ''}`, { cause });
}
