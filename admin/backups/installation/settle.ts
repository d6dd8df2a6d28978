/** Puts in order what was under way when the catalog was backed up. */

import { sql } from 'kysely';
import type { Catalog } from '../../../shared/catalog/catalog.js';
import { dropJobsOfOtherHomes } from '../../jobs/take-over.js';
import { allows, transition } from '../../tenants/transitions.js';

const CUT_OFF = 'It was cut off by a restore of the installation; start it again.';

export function settleCatalog(catalog: Catalog, homeId: string): Promise<void> {
  return catalog.transaction().execute(async (transaction) => {
    const unsettled = transaction.updateTable('unfinished_restore').where('settled', '=', false);
    if (!(await unsettled.set({ settled: true }).returningAll().executeTakeFirst())) {
      // These can only be what an earlier run of the restore has half made.
      const halfMade = transaction.updateTable('databases').where('drop_after', 'is not', null);
      await halfMade.set({ drop_after: sql`now()` }).execute();
      return;
    }
    await forgetNodes(transaction, homeId);
    await endOperations(transaction);
    // Forgotten, never dropped: on a server that has survived, one may have been put to use since.
    await transaction.deleteFrom('databases').where('drop_after', 'is not', null).execute();
  });
}

async function forgetNodes(transaction: Catalog, homeId: string): Promise<void> {
  await sql`DELETE FROM proxy_nodes`.execute(transaction);
  await transaction.deleteFrom('backup_nodes').execute();
  await transaction.deleteFrom('backup_garbage').where('home_id', '!=', homeId).execute();
  await dropJobsOfOtherHomes(transaction, homeId);
}

/** Deployments, deletions and copies of branches are safe to repeat, so their jobs stay. */
async function endOperations(transaction: Catalog): Promise<void> {
  await transaction.deleteFrom('restores').execute();
  const runners = transaction.selectFrom('command_runners').select('id');
  await transaction.deleteFrom('routes').where('owner_id', 'in', runners).execute();
  await transaction.deleteFrom('command_runners').execute();
  await transaction.deleteFrom('backups').where('status', '!=', 'completed').execute();
  await transaction
    .updateTable('imports')
    .set({ status: 'failed', error: CUT_OFF, sealed_login: null, finished_at: sql`now()` })
    .where('finished_at', 'is', null)
    .execute();
  for (const tenant of await transaction.selectFrom('tenants').selectAll().where('status', '!=', 'ready').execute()) {
    const error = `The tenant was ${tenant.status}. ${CUT_OFF}`;
    if (allows(tenant, 'settle')) await transition(transaction, tenant.id, 'settle', { error });
    if (allows(tenant, 'provisioned')) await transition(transaction, tenant.id, 'provisioned');
  }
}
