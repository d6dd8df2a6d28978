import { plural } from '../../shared/client/plural.js';
import { PermanentFailure } from '../jobs/job.js';
import type { Services } from '../services.js';

const MS_PER_MB = 5_000;
const LONGEST_MS = 24 * 3600_000;

/** A dump can hold code that never ends, so the work on one gets `baseMs`, and more by its size. */
export async function withTimeForDump<Result>(
  services: Services,
  baseMs: number,
  sizeBytes: number,
  work: (bounded: Services) => Promise<Result>,
): Promise<Result> {
  const limitMs = Math.min(baseMs + Math.ceil((sizeBytes / 2 ** 20) * MS_PER_MB), LONGEST_MS);
  const overdue = AbortSignal.timeout(limitMs);
  try {
    return await work({ ...services, signal: AbortSignal.any([services.signal, overdue]) });
  } catch (error) {
    throw overdue.aborted
      ? new PermanentFailure(`It took over ${plural(Math.round(limitMs / 1000), 'second')}.`)
      : error;
  }
}
