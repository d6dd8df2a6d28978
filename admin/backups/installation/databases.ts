/** Gives a database again to every route that has lost its own. */

import { sql } from 'kysely';
import type { Catalog } from '../../../shared/catalog/catalog.js';
import type { PlacedDatabase, RouteRow, Server } from '../../../shared/catalog/tables/core.js';
import { mapLimited } from '../../../shared/concurrency.js';
import { messageOf } from '../../../shared/errors.js';
import { DamagedBackup } from '../../backup-store/object-store.js';
import { isSamePlace, type Store } from '../../backup-store/store.js';
import { keepDatabase, newFamily } from '../../servers/databases.js';
import { claimServer } from '../../servers/dedicated.js';
import { startLocalServer } from '../../servers/local.js';
import { chooseSharedServer } from '../../servers/placement.js';
import type { Services } from '../../services.js';
import { setLastError } from '../../tenants/store.js';
import { allows, lockTenant, transition } from '../../tenants/transitions.js';
import { alignTenant, alignWorkspace } from '../restore/align-schema.js';
import { createEmpty, findSources, rebuildFromBackups } from '../restore/sources.js';
import type { Report } from './report.js';

const OWNERS_AT_ONCE = 3;
const CAME_BACK_EMPTY =
  'The installation was restored, and no usable backup held this tenant; resume it to go on without its rows.';

/** The operator has not agreed to a loss, which the report names. */
class LossRefused extends Error {}

interface LostRoute extends Pick<RouteRow, 'id' | 'project_id' | 'name' | 'kind' | 'owner_id'> {
  /** These two are null for a branch. */
  workspace_id: string | null;
  family: string | null;
  engine: string;
  has_blueprint: boolean;
  /** These three are a tenant's. */
  version: number | null;
  isolation_level: number | null;
  region: string | null;
}

export async function restoreDatabases(services: Services, store: Store, report: Report): Promise<void> {
  // One owner's go in turn, since they may share a dedicated server.
  const { rows } = await sql<{ routes: LostRoute[] }>`
    SELECT json_agg(lost) AS routes FROM (
      SELECT routes.id, routes.project_id, routes.name, kind, owner_id, workspaces.id AS workspace_id, family,
        coalesce(workspaces.engine, (SELECT engine FROM branches WHERE id = owner_id)) AS engine,
        mode IS NOT DISTINCT FROM 'tenant' AS has_blueprint, version, isolation_level, region
      FROM routes LEFT JOIN tenant_databases used ON route_id = routes.id
      LEFT JOIN workspaces ON workspaces.id = coalesce(used.workspace_id, owner_id)
      WHERE database_id IS NULL AND owner_id NOT IN (
        SELECT id FROM tenants WHERE status IN ('failed', 'partially_deleted')
        UNION ALL SELECT id FROM branches WHERE status IN ('creating', 'failed'))) lost
    GROUP BY owner_id`.execute(services.catalog);
  await mapLimited(rows, OWNERS_AT_ONCE, async ({ routes }) => {
    for (const route of routes) {
      const label = `${route.project_id}/${route.name}`;
      try {
        report.note(`${label}: ${await restoreRoute(services, store, report, route, label)}`);
      } catch (error) {
        services.checkpoint();
        if (!(error instanceof LossRefused)) report.obstacles.push(`${label}: ${messageOf(error)}`);
      }
    }
  });
}

/** Resolves to what it has come back as. */
async function restoreRoute(
  services: Services,
  store: Store,
  report: Report,
  route: LostRoute,
  label: string,
): Promise<string> {
  const { id: routeId, kind, owner_id, workspace_id, version } = route;
  const destination = {
    server: await serverFor(services, route),
    kind,
    owner_id,
    family: route.family ?? newFamily(),
    routeName: route.name,
  };
  const rebuilt = await rebuildFromBackups({
    services,
    destination,
    sources: await findSources(services.catalog, route, { catalogIsOld: true }),
    async openStore(place) {
      if (isSamePlace(store.place, place)) return store;
      throw new DamagedBackup('It is missing from the backup store.');
    },
    requireConsent(problem, remedy): void {
      if (!report.loses(`${label}: ${problem}`, remedy)) throw new LossRefused();
    },
  });
  const database = rebuilt?.database ?? (await createEmpty(services, destination, route));
  let warning: string | undefined;
  if (workspace_id && version !== null) warning = await alignTenant(services, database, routeId, workspace_id, version);
  else if (route.has_blueprint) warning = await alignWorkspace(services, database, rebuilt?.dump?.position ?? 0);
  warning = [...(rebuilt?.warnings ?? []), warning].join(' ').trim();
  await services.catalog.transaction().execute(async (transaction) => {
    await putBehind(transaction, routeId, database);
    if (kind !== 'tenant') return;
    if (!rebuilt && allows(await lockTenant(transaction, owner_id), 'suspend'))
      await transition(transaction, owner_id, 'suspend');
    const error = rebuilt ? warning : CAME_BACK_EMPTY;
    if (error) await setLastError(transaction, owner_id, error);
  });
  return [rebuilt ? `restored as of ${rebuilt.time.toISOString()}.` : 'made anew.', warning].join(' ').trim();
}

/** In its own region if that still has a server, else in the first server's. */
async function serverFor(
  services: Services,
  { engine, name, owner_id: tenantId, isolation_level, region, has_blueprint }: LostRoute,
): Promise<Server> {
  const { catalog } = services;
  if (!region) return chooseSharedServer(services, { engine, name, captured: has_blueprint });
  if (isolation_level === 1)
    return chooseSharedServer(services, { engine, region, name }).catch(() =>
      chooseSharedServer(services, { engine, name }),
    );
  const claim = { engine, tenantId, region, anyRegion: true };
  const server = await catalog.transaction().execute((transaction) => claimServer(services, transaction, claim));
  return server.status === 'starting' ? startLocalServer(services, server) : server;
}

async function putBehind(transaction: Catalog, routeId: string, { id, server }: PlacedDatabase): Promise<void> {
  await keepDatabase(transaction, id);
  await transaction.updateTable('routes').set({ database_id: id }).where('id', '=', routeId).execute();
  await transaction
    .updateTable('tenant_databases')
    .set({ region: server.region })
    .where('route_id', '=', routeId)
    .execute();
}
