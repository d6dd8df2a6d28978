import { messageOf } from '../../shared/errors.js';
import { isOutage } from '../engine/errors.js';
import { PermanentFailure } from '../jobs/job.js';
import { DamagedBackup } from './object-store.js';

const SERVER_ADDRESS = /connection to server (at|on socket) .*? failed: /g;

/** A failure as a project may read it: one sentence, without the addresses of servers. */
export function explain(error: unknown): string {
  if (isOutage(error)) return 'The database server cannot be reached.';
  return messageOf(error).replace(SERVER_ADDRESS, '').replace(/\.?$/, '.');
}

/** For a job, whose last error becomes the tenant's `last_error`. The log still gets the cause. */
export async function explained<Result>(work: () => Promise<Result>): Promise<Result> {
  try {
    return await work();
  } catch (cause) {
    const permanent = cause instanceof DamagedBackup || cause instanceof PermanentFailure;
    throw new (permanent ? PermanentFailure : Error)(explain(cause), { cause });
  }
}
