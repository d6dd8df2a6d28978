/** A load brings code and dials out, as an import does, so a tenant's own key does not reach these routes. */

import { randomUUID } from 'node:crypto';
import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Tenant } from '../../shared/catalog/tables/core.js';
import { audit } from '../audit/record.js';
import { startRestore } from '../backups/restore/job.js';
import { findLoadTarget, type LoadRequest, requireEmpty } from '../backups/restore/load.js';
import { removeUpload, storeUpload } from '../backups/restore/uploads.js';
import type { SourceLogin } from '../engine/imports.js';
import { engineOf } from '../engine.js';
import { invalidInput, validate } from '../http/input.js';
import { type ProjectRequest, route } from '../http/route.js';
import { connectionField } from '../imports/source.js';
import { requireServersOf } from '../servers/reachability.js';
import type { Services } from '../services.js';
import { blueprintName } from '../tenants/fields.js';
import { type RoutedTenantDatabase, requireDatabase, requireTenant } from '../tenants/store.js';
import { requireAllowed, transition } from '../tenants/transitions.js';

export const ACCEPT_DIFFERENCES = "Keep a schema that is not the tenant's version; it then shows as drift";

const fields = z.object({
  blueprint: blueprintName,
  schema: z.string().trim().min(1).max(63).optional().describe('The one schema to load, which becomes public'),
});
type Fields = z.infer<typeof fields> & { accept_differences?: boolean | null };

const reply = z.object({ tenant_id: z.string(), blueprint: z.string(), status: z.literal('restoring') });

export const loadLive = route({
  method: 'post',
  path: '/tenants/{id}/load',
  summary: 'Copy an existing database into an empty tenant',
  body: fields.extend({
    connection: connectionField,
    accept_differences: z.boolean().nullish().describe(ACCEPT_DIFFERENCES),
  }),
  reply,
  async handle(request) {
    const { tenant, database } = await findDatabase(request, request.body);
    const login = readLogin(database, request.body);
    await requireLoadable(request.services, tenant, database.route_id);
    // A source that cannot be read is refused before the tenant goes out of service.
    await engineOf(database).transfer.outline?.(request.services, { login, schema: request.body.schema });
    return begin(request, tenant, database, request.body, randomUUID(), login);
  },
});

export const loadFile = route({
  method: 'put',
  path: '/tenants/{id}/load',
  summary: "Load the request's body, a dump file that may be gzipped, into an empty tenant",
  query: fields.extend({ accept_differences: z.stringbool().optional().describe(ACCEPT_DIFFERENCES) }),
  reply,
  async handle(request) {
    const { services, http, query } = request;
    const { tenant, database } = await findDatabase(request, query);
    await requireLoadable(services, tenant, database.route_id);
    const id = randomUUID();
    try {
      await storeUpload(services, id, http.env.incoming.iterator({ destroyOnReturn: false }));
      return await begin(request, tenant, database, query, id);
    } catch (error) {
      await removeUpload(services, id);
      throw error;
    }
  },
});

export function readLogin(place: { engine: string }, body: { connection: unknown }): SourceLogin {
  return validate(z.object({ connection: engineOf(place).transfer.login }), body).connection;
}

export function requireSchemas(place: { engine: string }, field: string): void {
  if (engineOf(place).transfer.listSchemas) return;
  throw invalidInput({ path: [field], message: `a ${engineOf(place).descriptor.database} database has no schemas` });
}

export async function requireLoadable(services: Services, tenant: Tenant, routeId: string): Promise<void> {
  await requireAllowed(services.catalog, tenant, 'load');
  await requireServersOf(services, tenant.id);
  await requireEmpty(services, await findLoadTarget(services.catalog, routeId));
}

export async function startLoad(
  { vault, homeId }: Services,
  transaction: Catalog,
  load: { id: string; tenant_id: string; route_id: string },
  source: LoadRequest,
): Promise<void> {
  await transition(transaction, load.tenant_id, 'load');
  const sealed_source = vault.encrypt(JSON.stringify(source));
  await startRestore(transaction, { ...load, kind: 'load', sealed_source, home_id: source.login ? null : homeId });
}

async function findDatabase(
  request: ProjectRequest<unknown, unknown, 'id'>,
  { blueprint, schema }: Fields,
): Promise<{ tenant: Tenant; database: RoutedTenantDatabase }> {
  const tenant = await requireTenant(request, request.params.id);
  const database = await requireDatabase(request.services.catalog, tenant, blueprint);
  if (schema) requireSchemas(database, 'schema');
  return { tenant, database };
}

async function begin(
  request: ProjectRequest,
  tenant: Tenant,
  { route_id }: RoutedTenantDatabase,
  { blueprint, schema, accept_differences }: Fields,
  id: string,
  login?: SourceLogin,
): Promise<z.infer<typeof reply>> {
  const { services } = request;
  await services.catalog.transaction().execute(async (transaction) => {
    const source = { login, schema, acceptDifferences: accept_differences ?? false };
    await startLoad(services, transaction, { id, tenant_id: tenant.id, route_id }, source);
    await audit(transaction, request, 'tenant.load.started', {
      tenant_id: tenant.name,
      blueprint,
      source: login ? { host: login.host, database: login.database, schema } : { file: true, schema },
    });
  });
  return { tenant_id: tenant.name, blueprint, status: 'restoring' };
}
