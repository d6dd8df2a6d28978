import { sql } from 'kysely';
import { routeName } from '../../shared/catalog/names.js';
import type { PlacedDatabase } from '../../shared/catalog/tables/core.js';
import { explained } from '../backup-store/failure.js';
import { requireHome } from '../backup-store/nodes.js';
import { failedAs } from '../engine/errors.js';
import { engineOf } from '../engine.js';
import { enqueue, type Job, PermanentFailure } from '../jobs/job.js';
import { createDatabase, discardDatabase, type NewDatabase } from '../servers/databases.js';
import { chooseSharedServer } from '../servers/placement.js';
import { databaseOfRoute, findDatabase } from '../servers/store.js';
import { nodeState, type Services } from '../services.js';
import { releaseRoutes } from '../tenants/switch.js';
import { putToUse } from './lifecycle.js';
import { findPast, type Past } from './past.js';
import { findBranchById, type RoutedBranch } from './store.js';

/** Each may run a cluster of its own on this node. */
const FROM_PAST_AT_ONCE = 2;
const WAIT_FOR_TURN_MS = 1_000;

const fromPast = nodeState(() => new Set<string>());

/** Fills a new branch, or a branch that is being reset, from its source. */
export const copyBranch: Job<{ branchId: string }> = {
  name: 'branches.copy',
  async run(services, { branchId }): Promise<void> {
    await releaseRoutes(services, branchId);
    const branch = await findBranchById(services.catalog, branchId);
    if (branch?.status !== 'creating' && branch?.status !== 'resetting') return;
    if (!branch.source_route_id) throw new PermanentFailure('Its source was deleted.');
    await discardUnfinished(services, branchId);
    const source = await databaseOfRoute(services.catalog, branch.source_route_id);
    const past = await findPast(services.catalog, branch, source);
    if (past) return copyFromPast(services, branch, source, past);
    const copy = (await cloneIfIdle(services, branch, source)) ?? (await dumpAndRestore(services, branch, source));
    if (source.kind === 'workspace') await engineOf(copy.server).schema.workspaces.stopCapture?.(services, copy);
    await putToUse(services, branch, copy);
  },
  async giveUp(services, { branchId }, reason): Promise<void> {
    await releaseRoutes(services, branchId);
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

/** Much the fastest copy. */
async function cloneIfIdle(
  services: Services,
  branch: RoutedBranch,
  source: PlacedDatabase,
): Promise<PlacedDatabase | undefined> {
  const { server, family } = source;
  if (branch.schema_only || server.kind !== 'shared' || server.status !== 'active') return undefined;
  const { databases } = engineOf(server);
  const vacate = sql`SELECT pg_notify('tenantry_changes', ${`vacate:${branch.source_route_id}`})`;
  if (!(await databases.canCloneNow?.(services, source, () => vacate.execute(services.catalog)))) return undefined;
  try {
    const clone = await createDatabase(services, {
      server,
      family,
      kind: 'branch',
      ownerId: branch.id,
      content: source,
    });
    await databases.copySettings(services, source, clone);
    return clone;
  } catch (error) {
    if (failedAs(error, 'busy')) return undefined;
    throw error;
  }
}

async function dumpAndRestore(
  services: Services,
  branch: RoutedBranch,
  source: PlacedDatabase,
): Promise<PlacedDatabase> {
  const copy = await createNear(services, branch, source);
  const { dumps } = engineOf(copy.server);
  logWarnings(services, copy, await dumps.copy(services, source, copy, { schemaOnly: branch.schema_only }));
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
    const { dumps } = engineOf(copy.server);
    await past.withDump(services, async (dump) =>
      logWarnings(services, copy, await dumps.restore(services, copy, dump, { schemaOnly: branch.schema_only })),
    );
    await putToUse(services, branch, copy);
  }).finally(() => running.delete(branch.id));
}

async function createNear(services: Services, branch: RoutedBranch, source: PlacedDatabase): Promise<PlacedDatabase> {
  const wanted = {
    ...(await choosePlace(services, branch, source)),
    family: source.family,
    ownerId: branch.id,
    keepFor: '1 day',
  };
  return createDatabase(services, { ...wanted, kind: 'branch', content: 'for-restore' });
}

async function choosePlace(
  services: Services,
  branch: RoutedBranch,
  source: PlacedDatabase,
): Promise<Pick<NewDatabase, 'server' | 'name'>> {
  const present = branch.database_id ? await findDatabase(services.catalog, branch.database_id) : undefined;
  // Its server has the name already, so a reset takes that database's place there.
  if (present?.server.reachable && engineOf(present.server).exchange) return { server: present.server };
  const { engine, region } = source.server;
  const name = routeName.branch(branch.name);
  const server = await chooseSharedServer(services, { engine, region, name }).catch(() =>
    chooseSharedServer(services, { engine, name }),
  );
  return { server, name };
}

function logWarnings({ log }: Services, copy: PlacedDatabase, warnings: string[]): void {
  if (warnings.length > 0) log.warn({ branch: copy.owner_id, warnings }, 'a branch was copied with warnings');
}
