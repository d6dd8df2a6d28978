import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import type { PlacedDatabase } from '../../shared/catalog/tables/core.js';
import { codeOf } from '../../shared/errors.js';
import { explained } from '../backup-store/failure.js';
import { requireHome } from '../backup-store/nodes.js';
import { copySettings } from '../engines/postgres/databases/settings.js';
import { copyDatabase, restoreDatabase } from '../engines/postgres/dumps/dump.js';
import { stripCapture } from '../engines/postgres/schema/capture/install.js';
import { queryServer } from '../engines/postgres/servers/connections.js';
import { enqueue, type Job, PermanentFailure } from '../jobs/job.js';
import { createDatabase, discardDatabase } from '../servers/databases.js';
import { chooseSharedServer, databaseOfRoute } from '../servers/store.js';
import { nodeState, type Services } from '../services.js';
import { putToUse } from './lifecycle.js';
import { findPast, type Past } from './past.js';
import { findBranchById, type RoutedBranch } from './store.js';

/** New connections to the source wait while it is cloned, so a larger one is dumped even when idle. */
const LARGEST_CLONE_BYTES = 1024 ** 3;
/** A source counts as idle after this long without a statement. */
const QUIET_MS = 100;
const VACATE_POLLS = 20;
const OBJECT_IN_USE = '55006';
/** Each may run a cluster of its own on this node. */
const FROM_PAST_AT_ONCE = 2;
const WAIT_FOR_TURN_MS = 1_000;

const fromPast = nodeState(() => new Set<string>());

/** Fills a new branch, or a branch that is being reset, from its source. */
export const copyBranch: Job<{ branchId: string }> = {
  name: 'branches.copy',
  async run(services, { branchId }): Promise<void> {
    const branch = await findBranchById(services.catalog, branchId);
    if (branch?.status !== 'creating' && branch?.status !== 'resetting') return;
    if (!branch.source_route_id) throw new PermanentFailure('Its source was deleted.');
    await discardUnfinished(services, branchId);
    const source = await databaseOfRoute(services.catalog, branch.source_route_id);
    const past = await findPast(services.catalog, branch, source);
    if (past) return copyFromPast(services, branch, source, past);
    const copy = (await cloneIfIdle(services, branch, source)) ?? (await dumpAndRestore(services, branch, source));
    if (source.kind === 'workspace') await stripCapture(services, copy);
    await putToUse(services, branch, copy);
  },
  async giveUp(services, { branchId }, reason): Promise<void> {
    await discardUnfinished(services, branchId);
    await services.catalog
      .updateTable('branches')
      .set({ status: sql`CASE status WHEN 'creating' THEN 'failed' ELSE 'active' END`, last_error: reason })
      .where('id', '=', branchId)
      .where('status', 'in', ['creating', 'resetting'])
      .execute();
  },
};

async function discardUnfinished({ catalog }: Services, branchId: string): Promise<void> {
  const unfinished = catalog.selectFrom('databases').select('id').where('drop_after', 'is not', null);
  for (const { id } of await unfinished.where('owner_id', '=', branchId).execute()) await discardDatabase(catalog, id);
}

/** CREATE DATABASE … TEMPLATE is much the fastest copy, but needs a source with no connections. */
async function cloneIfIdle(
  services: Services,
  branch: RoutedBranch,
  source: PlacedDatabase,
): Promise<PlacedDatabase | undefined> {
  const { server, family } = source;
  if (branch.schema_only || server.kind !== 'shared' || server.status !== 'active') return undefined;
  if (!(await vacate(services, branch, source))) return undefined;
  try {
    const clone = await createDatabase(services, {
      server,
      family,
      kind: 'branch',
      ownerId: branch.id,
      content: source,
    });
    await copySettings(services, source, clone);
    return clone;
  } catch (error) {
    if (codeOf(error) === OBJECT_IN_USE) return undefined;
    throw error;
  }
}

/** Asks the proxies to close the idle backends of a quiet source. No client notices. Resolves to whether none is left. */
async function vacate(services: Services, branch: RoutedBranch, source: PlacedDatabase): Promise<boolean> {
  const look = async (): Promise<{ connections: number; quietMs: number; bytes: number }> => {
    const [state] = await queryServer<{ connections: number; quietMs: number; bytes: number }>(
      services,
      source.server,
      `SELECT count(*) AS connections, pg_database_size($1) AS bytes, coalesce(min(
         CASE state WHEN 'idle' THEN extract(epoch FROM clock_timestamp() - state_change) * 1000 ELSE 0 END
       ), $2)::float8 AS "quietMs"
       FROM pg_stat_activity WHERE datname = $1 AND backend_type <> 'autovacuum worker'`,
      [source.name, QUIET_MS],
    );
    if (!state) throw new Error('An aggregate returned no row.');
    return state;
  };
  let state = await look();
  if (state.bytes > LARGEST_CLONE_BYTES) return false;
  if (state.quietMs < QUIET_MS) {
    await sleep(QUIET_MS - state.quietMs + 2);
    state = await look();
    if (state.quietMs < QUIET_MS) return false;
  }
  if (state.connections === 0) return true;
  await sql`SELECT pg_notify('tenantry_changes', ${`vacate:${branch.source_route_id}`})`.execute(services.catalog);
  for (let polls = 0; polls < VACATE_POLLS; polls++) {
    await sleep(5);
    if ((await look()).connections === 0) return true;
  }
  return false;
}

async function dumpAndRestore(
  services: Services,
  branch: RoutedBranch,
  source: PlacedDatabase,
): Promise<PlacedDatabase> {
  const copy = await createNear(services, branch, source);
  await copyDatabase(services, source, copy, { schemaOnly: branch.schema_only });
  return copy;
}

/** Hands the job on if another node has the files, or this one is busy with other such copies. */
async function copyFromPast(services: Services, branch: RoutedBranch, live: PlacedDatabase, past: Past): Promise<void> {
  const homeId = await requireHome(services.catalog, services.homeId, [past]);
  const running = fromPast(services);
  if ((homeId && homeId !== services.homeId) || running.size >= FROM_PAST_AT_ONCE) {
    const runAt = new Date(Date.now() + WAIT_FOR_TURN_MS);
    return enqueue(services.catalog, copyBranch, { branchId: branch.id }, { key: branch.id, homeId, runAt });
  }
  running.add(branch.id);
  await explained(async () => {
    const copy = await createNear(services, branch, live);
    await past.withDump(services, (dump) => restoreDatabase(services, copy, dump, { schemaOnly: branch.schema_only }));
    await putToUse(services, branch, copy);
  }).finally(() => running.delete(branch.id));
}

async function createNear(services: Services, branch: RoutedBranch, source: PlacedDatabase): Promise<PlacedDatabase> {
  const server = await chooseSharedServer(services.catalog, source.server.region).catch(() =>
    chooseSharedServer(services.catalog),
  );
  const wanted = { server, family: source.family, ownerId: branch.id, keepFor: '1 day' };
  return createDatabase(services, { ...wanted, kind: 'branch', content: 'for-restore' });
}
