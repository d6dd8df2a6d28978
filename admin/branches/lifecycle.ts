import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Project } from '../../shared/catalog/tables/accounts.js';
import type { PlacedDatabase } from '../../shared/catalog/tables/core.js';
import { DEFAULT_ENGINE } from '../../shared/engines/index.js';
import type { EventType } from '../audit/events.js';
import { audit, type Origin } from '../audit/record.js';
import { makePasswords } from '../credentials/route-passwords.js';
import type { Sweep } from '../jobs/job.js';
import {
  createDatabase,
  discardDatabase,
  dropDatabase,
  keepDatabase,
  newFamily,
  sizeOf,
} from '../servers/databases.js';
import { chooseSharedServer } from '../servers/placement.js';
import { findDatabase, findDatabases } from '../servers/store.js';
import type { Services } from '../services.js';
import { isInPlace, switchDatabases } from '../tenants/switch.js';
import { findBranch, insertBranch, MAIN, type RoutedBranch, selectBranches } from './store.js';

/** Gives a project its empty `main`. Safe to repeat. */
export async function ensureMainBranch(
  services: Services,
  project: Pick<Project, 'id' | 'organization_id'>,
): Promise<void> {
  const { catalog } = services;
  const passwords = await makePasswords(services, project);
  const fields = { project_id: project.id, name: MAIN, lifespan: 'forever' };
  await catalog.transaction().execute((transaction) => insertBranch(transaction, fields, passwords));
  const main = await findBranch(catalog, project.id, MAIN);
  if (!main || main.database_id) return;
  const server = await chooseSharedServer(services, { engine: DEFAULT_ENGINE.name });
  const wanted = { server, kind: 'branch', ownerId: main.id, family: newFamily(), content: 'empty' } as const;
  await putToUse(services, main, await createDatabase(services, wanted));
}

/** Points the branch at `database` in place of the one it had, unless it was deleted or changed meanwhile. */
export async function putToUse(services: Services, branch: RoutedBranch, database: PlacedDatabase): Promise<void> {
  const bytes = await sizeOf(services, database);
  const activate = (transaction: Catalog): Promise<unknown> =>
    transaction
      .updateTable('branches')
      .set({ status: 'active', last_error: null, storage_bytes: bytes ?? undefined, measured_commits: null })
      .where('id', '=', branch.id)
      .where('status', '=', branch.status)
      .returning('id')
      .executeTakeFirst();
  const from = branch.database_id ? await findDatabase(services.catalog, branch.database_id) : undefined;
  if (from && isInPlace({ from, to: database })) {
    return switchDatabases(services, [{ routeId: branch.route_id, from, to: database }], {
      evict: true,
      async commit(transaction): Promise<void> {
        if (!(await activate(transaction))) throw new Error('The branch was changed by another operation.');
        await discardDatabase(transaction, from.id);
      },
    });
  }
  await services.catalog.transaction().execute(async (transaction) => {
    if (!(await activate(transaction))) return discardDatabase(transaction, database.id);
    const route = transaction.selectFrom('routes').select('database_id').where('id', '=', branch.route_id);
    const { database_id: replaced } = await route.forUpdate().executeTakeFirstOrThrow();
    await keepDatabase(transaction, database.id);
    await transaction
      .updateTable('routes')
      .set({ database_id: database.id, schema_epoch: sql`schema_epoch + 1` })
      .where('id', '=', branch.route_id)
      .execute();
    if (replaced) await discardDatabase(transaction, replaced);
  });
}

export async function deleteBranch(
  services: Services,
  origin: Origin,
  branch: RoutedBranch,
  event: EventType,
): Promise<void> {
  const { catalog } = services;
  await catalog.transaction().execute(async (transaction) => {
    const deleted = await transaction.deleteFrom('branches').where('id', '=', branch.id).returning('id').execute();
    if (deleted.length === 0) return;
    await transaction.deleteFrom('routes').where('id', '=', branch.route_id).execute();
    await transaction
      .updateTable('databases')
      .set({ drop_after: sql`now()` })
      .where('owner_id', '=', branch.id)
      .execute();
    await audit(transaction, origin, event, { name: branch.name });
  });
  await services.changes.applied();
  for (const database of await findDatabases(catalog, (eb) => eb('owner_id', '=', branch.id))) {
    await dropDatabase(services, database).catch((error: unknown) =>
      services.log.warn({ err: error }, "a deleted branch's database will be dropped later"),
    );
  }
}

export async function deleteBranchesOf(services: Services, projectId: string): Promise<void> {
  for (const branch of await selectBranches(services.catalog).where('branches.project_id', '=', projectId).execute()) {
    await deleteBranch(services, { projectId }, branch, 'branch.deleted');
  }
}

export const expireBranches: Sweep = {
  name: 'branches.expire',
  everyMs: 1_000,
  async run(services: Services): Promise<void> {
    const due = selectBranches(services.catalog).where('expires_at', '<=', sql<Date>`now()`);
    // One at a time, so that a lifespan extended meanwhile is honoured.
    for (let branch = await due.executeTakeFirst(); branch; branch = await due.executeTakeFirst()) {
      await deleteBranch(services, { projectId: branch.project_id }, branch, 'branch.expired');
    }
  },
};
