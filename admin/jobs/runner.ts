import { EventEmitter, once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Logger, runMigrations, runTaskList, type TaskList } from 'graphile-worker';
import { sql } from 'kysely';
import pTimeout from 'p-timeout';
import { type CatalogPool, catalogOn, createPool } from '../../shared/catalog/catalog.js';
import { messageOf } from '../../shared/errors.js';
import { isOutage } from '../engine/errors.js';
import type { Services } from '../services.js';
import { catalogGauge } from './catalog-gauge.js';
import { awaitsFailover } from './failover.js';
import { addTask, type Envelope, type Job, PermanentFailure, type Sweep, taskName } from './job.js';
import { Lease } from './lease.js';
import { dropEmptyQueues, forgetRunner, takeOverJobs, watchForLostJobs } from './take-over.js';

const JOBS_AT_ONCE = 8;
const POLL_MS = 1_000;
const REJOIN_AFTER_MS = 500;
const WARN_EVERY_MS = 30_000;
/** How long a job that was told to stop is waited for. */
const STOP_PATIENCE_MS = 5_000;
const DEFAULT_TRIES = 3;
const FIRST_RETRY_MS = 500;
const FAILOVER_RETRY_MS = 1_000;
const LONGEST_RETRY_MS = 15_000;

interface Work {
  jobs: Job<never>[];
  sweeps: Sweep[];
  pgPool: CatalogPool;
  logger: Logger;
}

/** Runs jobs and sweeps until the returned function is called. Jobs that it cuts off resume elsewhere or later. */
export async function startJobs(services: Services, jobs: Job<never>[], sweeps: Sweep[]): Promise<() => Promise<void>> {
  const pgPool = createPool({ ...services.catalogConnection, max: 3, idleTimeoutMillis: 5_000 });
  // The queue adds handlers of its own, with a warning, to a pool that has none.
  pgPool.on('connect', () => {});
  const logger = new Logger(() => (level, message) => services.log.debug({ queue: level }, message));
  const { jobLeaseSeconds, sweepEveryMs } = services.config;
  const paced = sweeps.map((sweep) => ({ ...sweep, everyMs: Math.min(sweep.everyMs, sweepEveryMs) }));
  // All of the node's own connections may be waiting for a lock that the frozen node holds.
  const catalog = catalogOn(pgPool);
  const takeOver: Sweep = { ...takeOverJobs, run: (guarded) => takeOverJobs.run({ ...guarded, catalog }) };
  const work: Work = { jobs, sweeps: [takeOver, dropEmptyQueues, ...paced], pgPool, logger };
  await migrateQueue(work);
  registerJobGauge(services, jobs);
  let lease = new Lease(jobLeaseSeconds);
  let stopped = false;
  const serving = (async (): Promise<void> => {
    let warnedAt = -Infinity;
    while (!stopped) {
      await serveUnderLease(services, work, lease);
      if (stopped) return;
      if (performance.now() - warnedAt > WARN_EVERY_MS) {
        services.log.warn({ reason: messageOf(lease.signal.reason) }, 'jobs paused');
        warnedAt = performance.now();
      }
      await sleep(REJOIN_AFTER_MS);
      lease = new Lease(jobLeaseSeconds);
    }
  })();
  return async () => {
    stopped = true;
    lease.end('This node is stopping.');
    await serving;
    await waitBriefly(pgPool.end());
  };
}

function registerJobGauge(services: Services, jobs: Job<never>[]): void {
  // A task that is bound to one node has `@` and that node's id after its name, which would make labels without bound.
  const census = sql<{ value: number }>`SELECT name, state, sum(count)::int AS value FROM (
    SELECT split_part(task_identifier, '@', 1) AS name, 1 AS count,
      CASE WHEN locked_at IS NOT NULL THEN 'running' WHEN run_at > now() THEN 'scheduled' ELSE 'waiting' END AS state
    FROM graphile_worker.jobs
    UNION ALL SELECT unnest(${jobs.map(({ name }) => name)}::text[]), 0, 'waiting') jobs GROUP BY name, state`;
  const help = "Jobs in the installation's queue: running, waiting for a node, or scheduled for later, as a retry is";
  // Prometheus keeps the label `job` for itself.
  catalogGauge(services, 'tenantry_jobs', help, census, ['name', 'state']);
}

/** Nodes that start together on a new catalog would otherwise trip over each other's tables. */
async function migrateQueue({ pgPool, logger }: Work): Promise<void> {
  const lock = await pgPool.connect();
  try {
    await lock.query("SELECT pg_advisory_lock(hashtext('tenantry queue migration'))");
    await runMigrations({ pgPool, logger });
  } finally {
    lock.release(true);
  }
}

async function serveUnderLease(node: Services, work: Work, lease: Lease): Promise<void> {
  const running = new Set<Promise<void>>();
  const claimed = new Set<string>();
  const [acquired, handedBack] = [new Latch(), new Latch()];
  const track = (run: Promise<void>): Promise<void> => {
    running.add(run);
    return run.finally(() => running.delete(run));
  };
  const tasks: TaskList = {};
  for (const job of work.jobs) {
    for (const task of [job.name, taskName(job.name, node.homeId)]) {
      tasks[task] = async (envelope, { job: { id } }) => {
        claimed.add(String(id));
        await acquired.opened;
        try {
          lease.check();
          await track(attempt(services, job, task, envelope as Envelope));
        } catch (error) {
          // Once unlocked, the job is no longer ours to fail, so the queue adds no delay to it.
          if (lease.signal.aborted) await handedBack.opened;
          throw error;
        } finally {
          claimed.delete(String(id));
        }
      };
    }
  }
  const { pgPool, logger } = work;
  const options = { logger, concurrency: JOBS_AT_ONCE, pollInterval: POLL_MS, noHandleSignals: true };
  const workers = runTaskList({ ...options, events: new EventEmitter() }, tasks, pgPool);
  const services = lease.guard(node, workers.id);
  const onWorkersEnd = (): void => lease.end('The job queue stopped.');
  workers.promise.then(onWorkersEnd, onWorkersEnd);

  await lease.acquire(node.catalogConnection, workers.id).catch((error: unknown) => lease.end(messageOf(error)));
  acquired.open();
  for (const sweep of [...work.sweeps, watchForLostJobs(lease, workers.id, claimed)])
    void track(repeat(services, sweep));
  if (!lease.signal.aborted) await once(lease.signal, 'abort');

  const workersEnded = Promise.resolve(workers.gracefulShutdown());
  await waitBriefly(Promise.allSettled(running));
  if (running.size === 0) await waitBriefly(forgetRunner(node.catalog, workers.id));
  handedBack.open();
  lease.release();
  await waitBriefly(workersEnded);
}

async function repeat(services: Services, sweep: Sweep): Promise<void> {
  while (!services.signal.aborted) {
    await sweep.run(services).catch((error: unknown) => {
      if (!services.signal.aborted) services.log.warn({ err: error, sweep: sweep.name }, 'a sweep failed');
    });
    await sleep(sweep.everyMs, undefined, { signal: services.signal }).catch(() => {});
  }
}

/** Waits for a step of shutdown, but not for ever, and whatever its outcome: another node cleans up after us. */
async function waitBriefly(step: Promise<unknown>): Promise<void> {
  await pTimeout(step, { milliseconds: STOP_PATIENCE_MS }).catch(() => {});
}

class Latch {
  open: () => void = () => {};
  readonly opened = new Promise<void>((resolve) => {
    this.open = resolve;
  });
}

/** Runs a job once, and queues what must follow a failure. Throws only when the run was cut off. */
async function attempt(services: Services, job: Job<never>, task: string, envelope: Envelope): Promise<void> {
  const payload = envelope.payload as never;
  try {
    if (envelope.reason === undefined) await job.run(services, payload);
    else await job.giveUp?.(services, payload, envelope.reason);
    services.checkpoint();
  } catch (error) {
    services.checkpoint();
    const metOutage = !(error instanceof PermanentFailure) && (isOutage(error) || isOutage((error as Error).cause));
    if (metOutage && job.tries !== 1 && (await awaitsFailover(services, envelope.key)))
      return addTask(services.catalog, task, envelope, new Date(Date.now() + FAILOVER_RETRY_MS));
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
