/** Rebuilds one database elsewhere. Nothing counts until the transaction that switches its route. */

import { sql, type Updateable } from 'kysely';
import type { Catalog, Tables } from '../../../shared/catalog/catalog.js';
import type { PlacedDatabase, Server, TenantDatabase } from '../../../shared/catalog/tables/core.js';
import type { Evacuee } from '../../../shared/catalog/tables/evacuations.js';
import { audit } from '../../audit/record.js';
import { DamagedBackup } from '../../backup-store/object-store.js';
import { openStore } from '../../backup-store/store.js';
import { catchUpDatabase } from '../../blueprints/catch-up.js';
import { describeFailure } from '../../blueprints/upgrade.js';
import { StepFailure } from '../../engine/schema.js';
import { PermanentFailure } from '../../jobs/job.js';
import { allowTempObjects, keepDatabase } from '../../servers/databases.js';
import { claimServer, openServer } from '../../servers/dedicated.js';
import { chooseSharedServer, isCaptured } from '../../servers/placement.js';
import { findDatabase } from '../../servers/store.js';
import type { Services } from '../../services.js';
import { setLastError } from '../../tenants/store.js';
import { alignWorkspace } from '../restore/align-schema.js';
import { createEmpty, findSources, type Rebuild, type Rebuilt, rebuildFromBackups } from '../restore/sources.js';

const MADE_ANEW = 'Its server was lost, and no usable backup held it, so it was made anew without its rows.';
const BEFORE_ROLLBACK = 'Its newest backup is from just before a rollback, which may have to be done again.';

/** `building` has a server's id for each database that is being made there. */
export async function rebuild(services: Services, evacuee: Evacuee, building: string[]): Promise<void> {
  const { catalog } = services;
  const { route_id, owner_id, kind } = evacuee;
  const lost = await findDatabase(catalog, evacuee.database_id);
  const route = await catalog.selectFrom('routes').selectAll().where('id', '=', route_id).executeTakeFirst();
  if (!lost || route?.database_id !== lost.id) {
    // It has been deleted or replaced meanwhile.
    await catalog.deleteFrom('evacuations').where(isRow(evacuee)).execute();
    return;
  }
  await discardHalfMade(catalog, lost);
  const server = await chooseServer(services, lost, route.name, building);
  building.push(server.id);
  try {
    const destination = { server, kind, owner_id, family: lost.family, routeName: route.name };
    const warnings: string[] = [];
    const sources = await findSources(catalog, route);
    const rebuilt = await rebuildFromBackups({
      services,
      sources,
      destination,
      ...lossPolicy(services, evacuee, warnings),
    });
    const used = await catalog
      .selectFrom('tenant_databases')
      .selectAll()
      .where('route_id', '=', route_id)
      .executeTakeFirst();
    const database = rebuilt?.database ?? (await createEmpty(services, destination, used));
    warnings.push(...(rebuilt?.warnings ?? [MADE_ANEW]));
    if (rebuilt?.dump?.type === 'pre_rollback') warnings.push(BEFORE_ROLLBACK);
    const behind = await alignSchema(services, database, used, rebuilt);
    if (behind) warnings.push(behind);
    if (used) await allowTempObjects(services, database, route.settings.allow_temp_objects ?? false);
    const outcome = { ...evacuee, as_of: rebuilt?.time ?? null, warnings };
    await catalog.transaction().execute((transaction) => switchRoute(transaction, outcome, database));
  } finally {
    building.splice(building.indexOf(server.id), 1);
  }
}

export function isRow({ server_id, database_id }: Evacuee): ReturnType<typeof sql<boolean>> {
  return sql<boolean>`server_id = ${server_id} AND database_id = ${database_id}`;
}

export async function updateEvacuee(
  catalog: Catalog,
  evacuee: Evacuee,
  change: Updateable<Tables['evacuations']>,
): Promise<void> {
  await catalog.updateTable('evacuations').set(change).where(isRow(evacuee)).execute();
}

/** What an earlier run has left. */
export async function discardHalfMade(catalog: Catalog, lost: Pick<Evacuee, 'owner_id' | 'server_id'>): Promise<void> {
  await sql`UPDATE databases SET drop_after = now()
    WHERE owner_id = ${lost.owner_id} AND kind IN ('tenant', 'workspace', 'branch') AND drop_after IS NOT NULL
      AND created_at >= (SELECT evacuated_at FROM servers WHERE id = ${lost.server_id})
      AND NOT EXISTS (SELECT FROM recovery_undos WHERE database_id = databases.id)`.execute(catalog);
}

async function chooseServer(
  services: Services,
  { server, owner_id }: PlacedDatabase,
  name: string,
  building: string[],
): Promise<Server> {
  const { catalog } = services;
  const region = server.drain_region ?? server.region;
  if (server.kind === 'shared')
    return chooseSharedServer(services, {
      engine: server.engine,
      region,
      name,
      building,
      captured: await isCaptured(catalog, owner_id),
    });
  const claim = { engine: server.engine, tenantId: owner_id, region };
  return openServer(
    services,
    await catalog.transaction().execute((transaction) => claimServer(services, transaction, claim)),
  );
}

/** A damaged file is passed over. Any other failure may be the new server's, so giving up data for it takes consent. */
function lossPolicy(
  services: Services,
  evacuee: Evacuee,
  warnings: string[],
): Pick<Rebuild, 'openStore' | 'requireConsent'> {
  return {
    async openStore(place) {
      if (!place.home_id || place.home_id === services.homeId) return openStore(services, place);
      throw new DamagedBackup("It is in another node's data directory.");
    },
    requireConsent(problem, _remedy, cause): void {
      warnings.push(problem);
      if (!evacuee.accept_losses && !(cause instanceof DamagedBackup)) throw new PermanentFailure(warnings.join(' '));
    },
  };
}

/** Applies what came after the backup. Resolves to a warning if some of it does not fit. */
async function alignSchema(
  services: Services,
  database: PlacedDatabase,
  used: TenantDatabase | undefined,
  rebuilt: Rebuilt | undefined,
): Promise<string | undefined> {
  if (used) {
    try {
      await catchUpDatabase(services, database, used.workspace_id, used.version);
      return undefined;
    } catch (error) {
      if (!(error instanceof StepFailure)) throw error;
      return `Its schema is behind, since ${describeFailure(error)}; mend its rows, and deploy again.`;
    }
  }
  const workspace = services.catalog.selectFrom('workspaces').select('id').where('id', '=', database.owner_id);
  if (!(await workspace.where('mode', '=', 'tenant').executeTakeFirst())) return undefined;
  return alignWorkspace(services, database, rebuilt?.dump?.position ?? 0);
}

async function switchRoute(transaction: Catalog, evacuee: Evacuee, { id, server }: PlacedDatabase): Promise<void> {
  const { route_id, owner_id, kind, name, as_of, warnings } = evacuee;
  await transaction
    .updateTable('routes')
    .set({ database_id: id, held: false, schema_epoch: sql`schema_epoch + 1` })
    .where('id', '=', route_id)
    .where('database_id', '=', evacuee.database_id)
    .returning('id')
    .executeTakeFirstOrThrow(() => new Error('The route was changed by another operation.'));
  await keepDatabase(transaction, id);
  // What the catalog does not record is never swept.
  await transaction.deleteFrom('databases').where('id', '=', evacuee.database_id).execute();
  await transaction
    .updateTable('tenant_databases')
    .set({ region: server.region })
    .where('route_id', '=', route_id)
    .execute();
  await updateEvacuee(transaction, evacuee, { status: 'switched', as_of, warnings });
  if (kind === 'tenant' && warnings.length > 0) await setLastError(transaction, owner_id, warnings.join(' '));
  const tenant = await transaction.selectFrom('tenants').select('name').where('id', '=', owner_id).executeTakeFirst();
  const details = { tenant_id: tenant?.name, database: name, as_of, region: server.region, warnings };
  await audit(transaction, { projectId: evacuee.project_id }, `${kind}.evacuated`, details);
}
