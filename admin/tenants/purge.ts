/** Deleting for good. The tenant is `partially_deleted` from the first step until its row goes with the last. */
import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Tenant } from '../../shared/catalog/tables/core.js';
import { messageOf } from '../../shared/errors.js';
import { audit } from '../audit/record.js';
import { deleteBackupsOf } from '../backup-store/purge.js';
import { enqueue, type Job, type Sweep } from '../jobs/job.js';
import { dropDatabase } from '../servers/databases.js';
import { finishRetiring, retireServer } from '../servers/dedicated.js';
import { findDatabases, serversOfTenant } from '../servers/store.js';
import type { Services } from '../services.js';
import { findTenant, setLastError } from './store.js';
import { transition } from './transitions.js';

/** The caller goes on by itself; the job is for when it fails or dies. */
const JOB_DELAY_MS = 2_000;
const EXPIRED_A_ROUND = 20;

/** Safe to repeat. Throws while another operation is under way, or while a server is down. */
export async function purgeTenant(services: Services, tenantId: string): Promise<void> {
  if (!(await findTenant(services.catalog, tenantId))) return;
  await services.catalog.transaction().execute((transaction) => beginPurge(transaction, tenantId));
  await finishPurge(services, tenantId);
}

/** From this transaction on there is no way back. */
export async function beginPurge(transaction: Catalog, tenantId: string): Promise<Tenant> {
  const tenant = await transition(transaction, tenantId, 'purge');
  await transaction.updateTable('routes').set({ database_id: null }).where('owner_id', '=', tenantId).execute();
  for (const server of await serversOfTenant(transaction, tenantId)) await retireServer(transaction, server);
  await enqueue(transaction, purging, { tenantId }, { key: tenantId, runAt: new Date(Date.now() + JOB_DELAY_MS) });
  return tenant;
}

export async function finishPurge(services: Services, tenantId: string): Promise<void> {
  const { catalog } = services;
  if ((await findTenant(catalog, tenantId))?.status !== 'partially_deleted') return;
  try {
    await dropEverywhere(services, tenantId);
  } catch (error) {
    await setLastError(catalog, tenantId, `Deletion will be tried again: ${messageOf(error)}`);
    throw error;
  }
  await catalog.transaction().execute(async (transaction) => {
    await transaction.deleteFrom('routes').where('owner_id', '=', tenantId).execute();
    await transaction.deleteFrom('tenants').where('id', '=', tenantId).execute();
  });
}

async function dropEverywhere(services: Services, tenantId: string): Promise<void> {
  const { catalog, homeId } = services;
  const failures: unknown[] = [];
  const note = (error: unknown): void => void failures.push(error);
  for (const database of await findDatabases(catalog, (eb) => eb('owner_id', '=', tenantId))) {
    if (database.server.tenant_id !== tenantId) await dropDatabase(services, database).catch(note);
  }
  for (const server of await serversOfTenant(catalog, tenantId)) {
    if (!server.home_id || server.home_id === homeId) await finishRetiring(services, server.id).catch(note);
    else note(new Error('Its cluster has yet to be removed by the node that runs it.'));
  }
  await deleteBackupsOf(services, tenantId).catch(note);
  if (failures.length > 0) throw failures[0];
}

export const purging: Job<{ tenantId: string }> = {
  name: 'tenants.purge',
  tries: Number.POSITIVE_INFINITY,
  run: (services, { tenantId }) => finishPurge(services, tenantId),
};

export const emptyTrash: Sweep = {
  name: 'tenants.empty-trash',
  everyMs: 5_000,
  run: ({ catalog, config }) =>
    catalog.transaction().execute(async (transaction) => {
      const expired = await transaction
        .selectFrom('tenants')
        .selectAll()
        .where('status', '=', 'deleted')
        .where('deleted_at', '<', sql<Date>`now() - make_interval(days => ${config.trashDays})`)
        .where('id', 'not in', (eb) => eb.selectFrom('moves').select('owner_id'))
        .limit(EXPIRED_A_ROUND)
        .forNoKeyUpdate()
        .skipLocked()
        .execute();
      for (const { id, name, project_id: projectId } of expired) {
        await beginPurge(transaction, id);
        await audit(transaction, { projectId }, 'tenant.purged', { tenant_id: name });
      }
    }),
};
