import type { Catalog } from '../../../shared/catalog/catalog.js';
import type { Move } from '../../../shared/catalog/tables/tenants.js';
import { findTenant } from '../store.js';
import { allows, transition } from '../transitions.js';

export function findMove(catalog: Catalog, id: string): Promise<Move | undefined> {
  return catalog.selectFrom('moves').selectAll().where('id', '=', id).executeTakeFirst();
}

/** Shows a step in the tenant's status. A workspace, a branch and a tenant that does not serve keep theirs. */
export async function showStep(catalog: Catalog, move: Move, event: 'cutOver' | 'resync'): Promise<void> {
  const tenant = await findTenant(catalog, move.owner_id);
  if (!tenant || !allows(tenant, event)) return;
  await catalog.transaction().execute((transaction) => transition(transaction, tenant.id, event));
}

export async function noteFailure(catalog: Catalog, databaseId: string, reason: string): Promise<void> {
  await catalog
    .insertInto('failed_moves')
    .columns(['database_id', 'reason'])
    .expression(
      catalog
        .selectFrom('databases')
        .select((eb) => ['id', eb.val(reason).as('reason')])
        .where('id', '=', databaseId),
    )
    .onConflict((conflict) =>
      conflict.column('database_id').doUpdateSet((eb) => ({ reason, failed_at: eb.ref('excluded.failed_at') })),
    )
    .execute();
}

export async function nameOfRoute(catalog: Catalog, routeId: string): Promise<string> {
  return (await catalog.selectFrom('routes').select('name').where('id', '=', routeId).executeTakeFirstOrThrow()).name;
}
