/**
 * Level 1 databases are built first and recorded in one transaction, so a crash or a lost race leaves no tenant.
 * Level 2 is recorded first, as `provisioning`, and built by a job.
 */

import { randomUUID } from 'node:crypto';
import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import { routeName } from '../../shared/catalog/names.js';
import type { RouteSettings } from '../../shared/catalog/route-settings.js';
import type { Plan, Project } from '../../shared/catalog/tables/accounts.js';
import type { PlacedDatabase, Server, Tenant, Workspace } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import { audit, type Origin } from '../audit/record.js';
import { planOf } from '../auth/plans.js';
import { createTenantDatabase, versionForNewTenant } from '../blueprints/new-tenant.js';
import type { Reviewer } from '../blueprints/review.js';
import { readVersion, releasedVersion } from '../blueprints/versions.js';
import { makePasswords, type NewPassword, storePasswords } from '../credentials/route-passwords.js';
import { validate } from '../http/input.js';
import { dropDatabase, keepDatabase, whileBuilding } from '../servers/databases.js';
import { claimServer } from '../servers/dedicated.js';
import { chooseSharedServer, takingName } from '../servers/placement.js';
import { defaultRegion } from '../servers/store.js';
import { nodeState, type Services } from '../services.js';
import { holdProject } from '../workspaces/create.js';
import { type NewTenant, newTenant } from './fields.js';
import { checkServerLimit, checkTenantLimit } from './plan-limits.js';
import { finishProvisioning, startProvisioning } from './provision.js';

interface Wanted {
  workspace: Workspace;
  level: 1 | 2;
  region: string | undefined;
  reviewer?: Reviewer;
}

export interface Prepared extends Wanted {
  version: number;
  /** Of sealing, for a blueprint's first tenant. */
  warnings: string[];
  passwords: NewPassword[];
  /** The id that its route is to have, if not a new one. */
  routeId?: string;
  built?: { database: PlacedDatabase; settings: Partial<RouteSettings> };
}

export interface Draft {
  id: string;
  name: string;
  project: Project;
  plan: Plan;
  databases: Prepared[];
  /** What it has added to `building`. */
  serverIds: string[];
}

/** The servers of the databases that this node is making, so that tenants created at once spread too. */
const building = nodeState((): string[] => []);

export async function createTenant(
  services: Services,
  origin: Origin,
  project: Project,
  input: NewTenant,
): Promise<Tenant & { warnings: string[] }> {
  const { catalog } = services;
  const { tenant_id: name, databases, expected_digest } = validate(newTenant, input);
  const reviewer = { expectedDigest: expected_digest, isApp: 'caller' in origin && origin.caller.isApp };
  const [wanted, plan] = await Promise.all([
    findBlueprints(catalog, project, databases, reviewer),
    planOf(catalog, project.id),
  ]);
  const draft: Draft = { id: randomUUID(), name, project, plan, databases: [], serverIds: [] };
  const engines = wanted.map(({ workspace }) => workspace);
  const tenant = await takingName(services, engines, name, async () => {
    await refuseTakenId(catalog, project, name);
    await checkTenantLimit(catalog, project.id, plan, 1);
    return withDraft(services, draft, async (keepFor) => {
      for (const one of wanted) draft.databases.push(await prepare(services, draft, one, keepFor));
      return catalog.transaction().execute((transaction) => record(services, transaction, origin, draft));
    });
  });
  const onlyBehind = tenant.status === 'provisioning' && draft.databases.every(({ built }) => built);
  const warnings = draft.databases.flatMap((database) => database.warnings);
  return { ...(onlyBehind ? await finishProvisioning(services, tenant.id) : tenant), warnings };
}

/** Runs `work`, which builds a draft's databases and records them, and drops what it has built if it fails. */
export function withDraft<Result>(
  services: Services,
  draft: Draft,
  work: (keepFor: string) => Promise<Result>,
): Promise<Result> {
  return whileBuilding(services, draft.id, async (keepFor) => {
    try {
      return await work(keepFor);
    } catch (error) {
      for (const { built } of draft.databases) if (built) await dropUnused(services, built.database).catch(() => {});
      throw error;
    } finally {
      for (const id of draft.serverIds) building(services).splice(building(services).indexOf(id), 1);
    }
  });
}

export async function findBlueprints(
  catalog: Catalog,
  project: Project,
  databases: NewTenant['databases'],
  { expectedDigest, isApp }: Reviewer = {},
): Promise<Wanted[]> {
  const names = databases.map(({ blueprint }) => blueprint);
  const inProject = catalog.selectFrom('workspaces').selectAll().where('project_id', '=', project.id);
  const workspaces = await inProject.where('name', 'in', names).execute();
  return databases.map(({ blueprint, isolation_level, region, expected_digest }) => {
    const workspace = workspaces.find(({ name }) => name === blueprint);
    if (!workspace) throw noBlueprint(blueprint);
    if (workspace.mode === 'control') {
      throw new ApiError(
        'bad_request',
        `"${blueprint}" is a control workspace, which has no tenants; name a workspace in tenant mode.`,
      );
    }
    const reviewer = { expectedDigest: expected_digest ?? expectedDigest, isApp };
    return { workspace, level: isolation_level ?? 1, region: region ?? undefined, reviewer };
  });
}

function noBlueprint(name: string): ApiError {
  return new ApiError('not_found', `There is no blueprint "${name}" in this project; GET /blueprints lists them.`, {
    reason: 'no_such_blueprint',
    blueprint: name,
  });
}

async function refuseTakenId(catalog: Catalog, project: Project, name: string): Promise<void> {
  const tenants = catalog.selectFrom('tenants').select('status').where('project_id', '=', project.id);
  const status = (await tenants.where('name', '=', name).executeTakeFirst())?.status;
  if (status === 'deleted') {
    const ways = `bring it back with POST /tenants/${name}/restore, or free the id with DELETE /tenants/${name}?hard=true`;
    throw new ApiError('conflict', `Tenant "${name}" is in the trash; ${ways}.`, {
      reason: 'tenant_in_trash',
      tenant_id: name,
    });
  }
  if (status === 'partially_deleted') {
    throw new ApiError('conflict', `Tenant "${name}" is still being deleted; try again when it is gone.`);
  }
  if (status) throw alreadyExists(name);
}

function alreadyExists(name: string): ApiError {
  return new ApiError('conflict', `Tenant "${name}" already exists in this project; choose another tenant_id.`, {
    reason: 'tenant_exists',
    tenant_id: name,
  });
}

export async function prepare(services: Services, draft: Draft, wanted: Wanted, keepFor: string): Promise<Prepared> {
  const { workspace, level, region } = wanted;
  const name = routeName.tenant(workspace.name, draft.name);
  const unable: string[] = [];
  const choose = async (): Promise<Server> => {
    const server = await chooseSharedServer(services, {
      engine: workspace.engine,
      region,
      name,
      building: building(services),
      lastResorts: unable,
    });
    for (const ids of [building(services), draft.serverIds]) ids.push(server.id);
    return server;
  };
  const first = level === 1 ? await choose() : undefined;
  const { version, warnings } = await versionForNewTenant(services, workspace, wanted.reviewer);
  const build = (server: Server): Promise<Prepared['built']> =>
    createTenantDatabase(services, { workspace, version, server, ownerId: draft.id, name, keepFor }).catch(
      async (error) => {
        if (!(error instanceof ApiError && error.fields.reason === 'unsupported_on_server')) throw error;
        unable.push(server.id);
        const next = await choose();
        if (unable.includes(next.id)) throw error;
        return build(next);
      },
    );
  const [built, passwords] = await Promise.all([first && build(first), makePasswords(services, draft.project)]);
  return { ...wanted, version, warnings, built, passwords };
}

async function record(services: Services, transaction: Catalog, origin: Origin, draft: Draft): Promise<Tenant> {
  const { id, name, project, plan, databases } = draft;
  await holdProject(transaction, project.id);
  const complete = await areCurrent(transaction, databases);
  const tenant = await transaction
    .insertInto('tenants')
    .values({ id, project_id: project.id, name, status: complete ? 'ready' : 'provisioning' })
    .onConflict((conflict) => conflict.columns(['project_id', 'name']).doNothing())
    .returningAll()
    .executeTakeFirstOrThrow(() => alreadyExists(name));
  for (const database of databases) await recordDatabase(services, transaction, tenant, database);
  await checkTenantLimit(transaction, project.id, plan);
  if (databases.some(({ level }) => level === 2)) await checkServerLimit(transaction, project.id, plan);
  if (!complete) await startProvisioning(transaction, id);
  const summary = databases.map(({ workspace, level }) => ({ blueprint: workspace.name, isolation_level: level }));
  await audit(transaction, origin, 'tenant.created', { tenant_id: name, databases: summary });
  return tenant;
}

/** Whether all are built, at the version that is out now. The lock makes a rollout that begins later see this tenant. */
export async function areCurrent(transaction: Catalog, databases: Prepared[]): Promise<boolean> {
  let current = true;
  for (const { workspace, version, built } of databases) {
    const row = transaction.selectFrom('workspaces').select('id').where('id', '=', workspace.id).forKeyShare();
    await row.executeTakeFirstOrThrow(() => noBlueprint(workspace.name));
    const released = await releasedVersion(transaction, workspace.id);
    if (released !== version && (await readVersion(transaction, workspace.id, version)).withdrawn_at) {
      throw new ApiError('conflict', `The version of "${workspace.name}" was withdrawn just now; try again.`, {
        reason: 'version_withdrawn',
        blueprint: workspace.name,
      });
    }
    current &&= built !== undefined && released === version;
  }
  return current;
}

export async function recordDatabase(
  services: Services,
  transaction: Catalog,
  tenant: Tenant,
  prepared: Prepared,
): Promise<void> {
  const { workspace, version, level, built } = prepared;
  const region = built?.database.server.region ?? prepared.region ?? (await defaultRegion(transaction));
  if (built) await keepDatabase(transaction, built.database.id);
  else await claimServer(services, transaction, { engine: workspace.engine, tenantId: tenant.id, region });
  const route = await transaction
    .insertInto('routes')
    .values({
      id: prepared.routeId,
      project_id: tenant.project_id,
      name: routeName.tenant(workspace.name, tenant.name),
      kind: 'tenant',
      owner_id: tenant.id,
      database_id: built?.database.id,
      settings: built?.settings,
    })
    .returning('id')
    .executeTakeFirstOrThrow();
  await storePasswords(transaction, route.id, prepared.passwords);
  await transaction
    .insertInto('tenant_databases')
    .values({
      route_id: route.id,
      tenant_id: tenant.id,
      workspace_id: workspace.id,
      version,
      isolation_level: level,
      region,
    })
    .execute();
}

/** Spares one that was kept: a COMMIT may have succeeded although its answer was lost. */
async function dropUnused(services: Services, database: PlacedDatabase): Promise<void> {
  const unused = services.catalog
    .updateTable('databases')
    .where('id', '=', database.id)
    .where('drop_after', 'is not', null);
  if (await unused.set({ drop_after: sql`now()` }).returning('id').executeTakeFirst())
    await dropDatabase(services, database);
}
