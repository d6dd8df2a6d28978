import { setTimeout as sleep } from 'node:timers/promises';
import { plural } from '../../shared/client/plural.js';
import { PermanentFailure } from '../jobs/job.js';
import type { Services } from '../services.js';

const MS_PER_MB = 5_000;
const LONGEST_MS = 24 * 3600_000;

/**
 * A dump can hold code that never ends, so the work on one gets `baseMs`, and more by its size. That is asked for
 * again whenever the time is up, since a live source's shows only as it arrives.
 */
export async function withTimeForDump<Result>(
  services: Services,
  baseMs: number,
  sizeBytes: () => number | Promise<number>,
  work: (bounded: Services) => Promise<Result>,
): Promise<Result> {
  const [overdue, ended] = [new AbortController(), new AbortController()];
  expire(baseMs, sizeBytes, ended.signal).catch((reason: unknown) => ended.signal.aborted || overdue.abort(reason));
  try {
    return await work({ ...services, signal: AbortSignal.any([services.signal, overdue.signal]) });
  } catch (error) {
    throw overdue.signal.aborted ? overdue.signal.reason : error;
  } finally {
    ended.abort();
  }
}

async function expire(baseMs: number, sizeBytes: () => number | Promise<number>, signal: AbortSignal): Promise<never> {
  let givenMs = 0;
  for (let limitMs = baseMs; limitMs > givenMs; ) {
    await sleep(limitMs - givenMs, undefined, { signal });
    givenMs = limitMs;
    limitMs = Math.min(baseMs + Math.ceil(((await sizeBytes()) / 2 ** 20) * MS_PER_MB), LONGEST_MS);
  }
  throw new PermanentFailure(`It took over ${plural(Math.round(givenMs / 1000), 'second')}.`);
}
