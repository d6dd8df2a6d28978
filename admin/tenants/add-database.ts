/** Gives a tenant one more database. It is built first and recorded last, so the tenant serves throughout. */
import { sql } from 'kysely';
import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import { routeName } from '../../shared/catalog/names.js';
import type { Project } from '../../shared/catalog/tables/accounts.js';
import type { Tenant, Workspace } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import { audit, type Origin } from '../audit/record.js';
import { planOf } from '../auth/plans.js';
import { createTenantDatabase } from '../blueprints/new-tenant.js';
import { route } from '../http/route.js';
import { claimServer, openServer, releaseIfUnused } from '../servers/dedicated.js';
import { takingName } from '../servers/placement.js';
import { defaultRegion } from '../servers/store.js';
import type { Services } from '../services.js';
import { areCurrent, type Draft, findBlueprints, type Prepared, prepare, recordDatabase, withDraft } from './create.js';
import { describeTenant, tenantDetail } from './describe.js';
import { MAX_DATABASES, newDatabase } from './fields.js';
import { checkServerLimit } from './plan-limits.js';
import { databasesOfTenant, requireTenant } from './store.js';
import { lockTenant, requireReady } from './transitions.js';

/** A server that was claimed by a request that failed or died is given back after this long. */
const CLAIM_LASTS_MS = 120_000;

export const addDatabase = route({
  method: 'post',
  path: '/tenants/{id}/databases',
  summary: 'Give a tenant a database of one more blueprint',
  status: 201,
  body: newDatabase,
  reply: tenantDetail.extend({ warnings: z.array(z.string()) }),
  async handle(request) {
    const { services, project, body } = request;
    const tenant = await requireTenant(request, request.params.id);
    const warnings = await giveDatabase(services, request, project, tenant, body);
    return { ...(await describeTenant(services, tenant, request.caller)), warnings };
  },
});

/** Resolves to its warnings. */
export async function giveDatabase(
  services: Services,
  origin: Origin,
  project: Project,
  tenant: Tenant,
  database: z.output<typeof newDatabase>,
): Promise<string[]> {
  const { catalog } = services;
  const wanted = await findBlueprints(catalog, project, [database]);
  const plan = await planOf(catalog, project.id);
  const draft: Draft = { id: tenant.id, name: tenant.name, project, plan, databases: [], serverIds: [] };
  const workspaces = wanted.map(({ workspace }) => workspace);
  await takingName(services, workspaces, tenant.name, () =>
    withDraft(services, draft, async (keepFor) => {
      for (const one of wanted) {
        await requireRoom(catalog, tenant, one.workspace);
        const prepared = await prepare(services, draft, one, keepFor);
        draft.databases.push(prepared);
        prepared.built ??= await buildOnOwnServer(services, draft, prepared, keepFor);
        await catalog
          .transaction()
          .execute((transaction) => record(services, origin, transaction, tenant.id, prepared));
      }
    }),
  );
  return draft.databases.flatMap(({ warnings }) => warnings);
}

async function requireRoom(catalog: Catalog, tenant: Tenant, { id, name: blueprint }: Workspace): Promise<void> {
  requireReady(tenant);
  const present = await databasesOfTenant(catalog, tenant.id);
  if (present.some(({ workspace_id }) => workspace_id === id)) {
    throw new ApiError('conflict', `Tenant "${tenant.name}" has a database of "${blueprint}" already.`, {
      reason: 'database_exists',
      blueprint,
    });
  }
  if (present.length >= MAX_DATABASES) {
    throw new ApiError('conflict', `A tenant has at most ${MAX_DATABASES} databases; remove one first.`);
  }
}

async function buildOnOwnServer(
  services: Services,
  draft: Draft,
  prepared: Prepared,
  keepFor: string,
): Promise<Prepared['built']> {
  const { workspace, version } = prepared;
  const claimed = await services.catalog.transaction().execute(async (transaction) => {
    await lockTenant(transaction, draft.id);
    const region = prepared.region ?? (await defaultRegion(transaction));
    const server = await claimServer(services, transaction, { engine: workspace.engine, tenantId: draft.id, region });
    await checkServerLimit(transaction, draft.project.id, draft.plan);
    await releaseIfUnused(transaction, server, new Date(Date.now() + CLAIM_LASTS_MS));
    return server;
  });
  if (claimed.home_id && claimed.home_id !== services.homeId) {
    throw new ApiError('conflict', "This tenant's own server is run by another node; send the request to that one.");
  }
  const server = await openServer(services, claimed);
  const name = routeName.tenant(workspace.name, draft.name);
  return createTenantDatabase(services, { workspace, version, server, ownerId: draft.id, name, keepFor });
}

async function record(
  services: Services,
  origin: Origin,
  transaction: Catalog,
  tenantId: string,
  prepared: Prepared,
): Promise<void> {
  const { workspace, level } = prepared;
  const tenant = await lockTenant(transaction, tenantId);
  await requireRoom(transaction, tenant, workspace);
  if (!(await areCurrent(transaction, [prepared]))) {
    throw new ApiError('conflict', `A deployment of "${workspace.name}" began just now; try again.`);
  }
  const routeId = await formerRouteId(transaction, tenantId, workspace);
  await recordDatabase(services, transaction, tenant, { ...prepared, routeId });
  const details = { tenant_id: tenant.name, blueprint: workspace.name, isolation_level: level };
  await audit(transaction, origin, 'tenant.database_added', details);
}

/** Backups know a database by its route. With the same id, those of one that was removed can be restored again. */
async function formerRouteId(catalog: Catalog, tenantId: string, { family }: Workspace): Promise<string | undefined> {
  const { rows } = await sql<{ id: string }>`
    SELECT file->>'route_id' AS id FROM backups, jsonb_array_elements(files) file
    WHERE owner_id = ${tenantId} AND file->>'family' = ${family} LIMIT 1`.execute(catalog);
  return rows[0]?.id;
}
