import { messageOf } from '../../shared/errors.js';
import type { Services } from '../services.js';
import { addTask, type Envelope, type Job, PermanentFailure } from './job.js';

const DEFAULT_TRIES = 3;
const FIRST_RETRY_MS = 500;
const LONGEST_RETRY_MS = 15_000;

/** Runs a job once, and queues what must follow a failure. Throws only when the run was cut off. */
export async function attempt(services: Services, job: Job<never>, task: string, envelope: Envelope): Promise<void> {
  const payload = envelope.payload as never;
  try {
    if (envelope.reason === undefined) await job.run(services, payload);
    else await job.giveUp?.(services, payload, envelope.reason);
    services.checkpoint();
  } catch (error) {
    services.checkpoint();
    const failures = envelope.failures + 1;
    services.log.warn({ err: error, job: envelope.key, failures }, 'a job failed');
    const exhausted = error instanceof PermanentFailure || failures >= (job.tries ?? DEFAULT_TRIES);
    if (exhausted && envelope.reason === undefined) {
      if (job.giveUp) await addTask(services.catalog, task, { ...envelope, failures: 0, reason: messageOf(error) });
      return;
    }
    const delay = Math.min(FIRST_RETRY_MS * 2 ** envelope.failures, LONGEST_RETRY_MS);
    await addTask(services.catalog, task, { ...envelope, failures }, new Date(Date.now() + delay));
  }
}
