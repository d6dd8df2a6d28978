import { sql } from 'kysely';
import pMap from 'p-map';
import pTimeout from 'p-timeout';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Server } from '../../shared/catalog/tables/core.js';
import { engineOf } from '../engine.js';
import type { Services } from '../services.js';
import type { Sweep } from './job.js';
import { jobConnectionName, LEASE_LOCK_CLASS, type Lease, TAKE_OVER_AFTER_SECONDS, TERM_LOCK_CLASS } from './lease.js';

const SERVERS_AT_ONCE = 16;
/** A server that does not answer must not keep every job waiting. */
const SERVER_PATIENCE_MS = 3_000;

interface DeadRunner {
  id: string;
  /** The name of its process, if that is still connected and so frozen or cut off. */
  process: string | null;
}

export const takeOverJobs: Sweep = {
  name: 'jobs.take-over',
  everyMs: 1_000,
  async run(services: Services): Promise<void> {
    for (const runner of await findDeadRunners(services.catalog)) {
      services.log.warn({ runner: runner.id }, 'taking over the jobs of a node that is gone');
      await endConnections(services, runner);
      await forgetRunner(services.catalog, runner.id);
    }
  },
};

/** A connection cut as a job is fetched or finished leaves it locked by a runner that lives on. A new lease frees it. */
export function watchForLostJobs(lease: Lease, runnerId: string, claimed: ReadonlySet<string>): Sweep {
  let suspects: string[] = [];
  return {
    name: 'jobs.watch-for-lost',
    everyMs: 5_000,
    async run({ catalog }: Services): Promise<void> {
      const locked = sql<{ id: string }>`SELECT id::text FROM graphile_worker.jobs WHERE locked_by = ${runnerId}`;
      const unclaimed = (await locked.execute(catalog)).rows.map(({ id }) => id).filter((id) => !claimed.has(id));
      if (unclaimed.some((id) => suspects.includes(id))) lease.end('The queue lost track of a job.');
      suspects = unclaimed;
    },
  };
}

/**
 * Every key leaves an empty queue behind. The queue's own `cleanup` takes no lock, and so can strand a job that is being
 * added. Hence its private tables: its version is pinned, and a test holds what is assumed here.
 */
export const dropEmptyQueues: Sweep = {
  name: 'jobs.drop-empty-queues',
  everyMs: 3_600_000,
  async run({ catalog }: Services): Promise<void> {
    // The lock keeps a job from being added to a queue as it goes.
    await sql`DO $$ BEGIN
      LOCK graphile_worker._private_job_queues IN SHARE ROW EXCLUSIVE MODE NOWAIT;
      DELETE FROM graphile_worker._private_job_queues q WHERE locked_at IS NULL
        AND NOT EXISTS (SELECT FROM graphile_worker._private_jobs WHERE job_queue_id = q.id);
    EXCEPTION WHEN lock_not_available THEN NULL; END $$`.execute(catalog);
  },
};

/** Deletes the jobs that only other nodes could run, locked or not. */
export async function dropJobsOfOtherHomes(transaction: Catalog, homeId: string): Promise<void> {
  const theirs = sql`FROM graphile_worker.jobs WHERE split_part(task_identifier, '@', 2) NOT IN ('', ${homeId})`;
  await sql`SELECT graphile_worker.force_unlock_workers(ARRAY(SELECT DISTINCT locked_by ${theirs}))`.execute(
    transaction,
  );
  await sql`SELECT 1 FROM graphile_worker.complete_jobs(ARRAY(SELECT id ${theirs}))`.execute(transaction);
}

export async function forgetRunner(catalog: Catalog, runnerId: string): Promise<void> {
  const unlock = sql`WITH gone AS (DELETE FROM job_runners WHERE id = ${runnerId})
    SELECT graphile_worker.force_unlock_workers(ARRAY[${runnerId}]), pg_notify('jobs:insert', '{"count":8}')`;
  // Without the notification, workers would find the jobs only at their next poll.
  await unlock.execute(catalog);
  // A job that was replaced while it ran is marked as spent; its replacement does the work.
  const dropReplaced = sql`SELECT 1 FROM graphile_worker.complete_jobs(
    ARRAY(SELECT id FROM graphile_worker.jobs WHERE attempts >= max_attempts AND locked_at IS NULL))`;
  await dropReplaced.execute(catalog);
}

async function findDeadRunners(catalog: Catalog): Promise<DeadRunner[]> {
  const { rows } = await sql<DeadRunner>`
    SELECT runner.id, holder.application_name AS process
    FROM job_runners runner
    LEFT JOIN LATERAL (
      SELECT application_name, coalesce(
        (SELECT objid::int FROM pg_locks term WHERE term.pid = lease.pid AND locktype = 'advisory' AND classid = ${TERM_LOCK_CLASS}),
        ${TAKE_OVER_AFTER_SECONDS}) AS seconds
      FROM pg_locks lease JOIN pg_stat_activity USING (pid)
      WHERE locktype = 'advisory' AND classid = ${LEASE_LOCK_CLASS} AND objid = (hashtext(runner.id) & 2147483647)::oid
    ) holder ON true
    WHERE heartbeat_at < now() - interval '2 s'
      AND (holder IS NULL OR heartbeat_at < now() - make_interval(secs => holder.seconds))
    UNION
    SELECT locked_by, NULL FROM graphile_worker.jobs
    WHERE locked_at < now() - make_interval(secs => ${TAKE_OVER_AFTER_SECONDS})
      AND locked_by NOT IN (SELECT id FROM job_runners)`.execute(catalog);
  return rows;
}

/** Its statements may still be running, and its transactions hold locks that the next run needs. */
async function endConnections(services: Services, runner: DeadRunner): Promise<void> {
  const names = [jobConnectionName(runner.id), ...(runner.process ? [runner.process] : [])];
  await sql`SELECT pg_terminate_backend(pid, 1000) FROM pg_stat_activity WHERE application_name = ANY(${names})`.execute(
    services.catalog,
  );
  // A cluster that is starting or being removed has no port of its own.
  const servers = await services.catalog
    .selectFrom('servers')
    .selectAll()
    .where((eb) => eb('provider', '!=', 'local').or('status', 'in', ['active', 'draining']))
    .where('evacuated_at', 'is', null)
    .execute();
  const end = (server: Server): Promise<void> =>
    pTimeout(engineOf(server).servers.endConnections(services, server, names), {
      milliseconds: SERVER_PATIENCE_MS,
    }).catch((error: unknown) =>
      services.log.warn({ err: error, server: server.id }, "could not end a dead node's connections"),
    );
  await pMap(servers, end, { concurrency: SERVERS_AT_ONCE });
}
