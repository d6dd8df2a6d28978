import { randomUUID } from 'node:crypto';
import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Services } from '../services.js';

/**
 * Durable work. A job may be cut off at any step and run again on any node, so every step must be safe to repeat.
 * Its name and payload are stored, and so are a format that later releases must read.
 */
export interface Job<Payload> {
  name: string;
  /** Failed runs before `giveUp`; being cut off does not count. `Infinity` keeps trying. The default is 3. */
  tries?: number;
  run(services: Services, payload: Payload): Promise<void>;
  /** Records the failure and undoes what was begun. It is itself tried again until it succeeds. */
  giveUp?(services: Services, payload: Payload, reason: string): Promise<void>;
}

/** Thrown by a job when trying again cannot help. */
export class PermanentFailure extends Error {}

/** Runs now and then on every admin node, perhaps on several at once. It should enqueue keyed jobs for long work. */
export interface Sweep {
  name: string;
  everyMs: number;
  run(services: Services): Promise<void>;
}

export interface JobOptions {
  /** Jobs of one name and key never run at once, and a new one replaces one that is still waiting. */
  key?: string;
  runAt?: Date;
  /** Only the node with this data directory may run it, as for work on a local cluster. */
  homeId?: string | null;
}

/** A job as the queue stores it. */
export interface Envelope {
  key: string;
  payload: unknown;
  failures: number;
  /** Set once only `giveUp` is left to run. */
  reason?: string;
}

/** The queue counts every start, interrupted ones too. The runner keeps the count that matters. */
const QUEUE_ATTEMPTS = 30_000;

export function taskName(jobName: string, homeId?: string | null): string {
  return homeId ? `${jobName}@${homeId}` : jobName;
}

/** Pass the transaction that makes the job necessary: then both happen, or neither. */
export function enqueue<Payload>(
  catalog: Catalog,
  job: Pick<Job<Payload>, 'name' | 'run'>,
  payload: NoInfer<Payload>,
  options: JobOptions = {},
): Promise<void> {
  const envelope = { key: `${job.name}:${options.key ?? randomUUID()}`, payload, failures: 0 };
  return addTask(catalog, taskName(job.name, options.homeId), envelope, options.runAt);
}

export async function addTask(catalog: Catalog, task: string, envelope: Envelope, runAt?: Date): Promise<void> {
  await sql`SELECT 1 FROM graphile_worker.add_job(
    identifier => ${task}, payload => ${JSON.stringify(envelope)}::json, run_at => ${runAt ?? null}::timestamptz,
    queue_name => ${envelope.key}, job_key => ${envelope.key}, max_attempts => ${QUEUE_ATTEMPTS}::int)`.execute(
    catalog,
  );
}
