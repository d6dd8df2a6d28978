import { z } from 'zod';
import type { Tenant } from '../../shared/catalog/tables/core.js';
import { DESCRIPTORS } from '../../shared/engines/index.js';
import { settingsFields, shownSettings, showSettings } from '../blueprints/settings.js';
import { versionName } from '../blueprints/version-name.js';
import { readConnection } from '../credentials/route-passwords.js';
import { engineOf } from '../engine.js';
import { connectionParts, connectionStrings, timestamp } from '../http/fields.js';
import type { Caller } from '../http/route.js';
import type { Services } from '../services.js';
import { backupStatusOf, backupStatusReply } from './backup-status.js';
import { isolationLevel, tenantStatus } from './fields.js';
import { branchesWithRowsOf } from './state-warnings.js';
import { databasesOfTenant, type RoutedTenantDatabase } from './store.js';

const DAY_MS = 24 * 3600 * 1000;

const databaseSummary = z.object({
  blueprint: z.string(),
  database_type: z.literal(DESCRIPTORS.map(({ database }) => database)),
  version: z.string(),
  held: z.boolean().describe('Deployments pass it by until their tenant_ids name it'),
  isolation_level: isolationLevel,
  region: z.string(),
  reachable: z.boolean().describe('False while its server is down, hangs, refuses our login or has lost it'),
  size_bytes: z.number().nullable().describe('From a periodic measurement; null before the first'),
  over_quota: z.boolean().describe('It is over max_storage_mb, and refuses writes that add data'),
});

const connection = connectionParts.extend(connectionStrings.shape);

export const tenantSummary = z.object({
  tenant_id: z.string(),
  status: tenantStatus,
  databases: z.array(databaseSummary),
  size_bytes: z.number().nullable(),
  last_error: z.string().optional(),
  created_at: timestamp,
  deleted_at: timestamp.optional(),
  purge_at: timestamp.optional().describe('When the trash gives it up'),
});

export const tenantDetail = tenantSummary.extend({
  databases: z.array(databaseSummary.extend({ connection: connection.optional(), settings: shownSettings })),
  settings: settingsFields.partial().describe("Its own, which override its blueprints'"),
  branches: z.array(z.string()).describe('The branches that hold a copy of its rows'),
  ...backupStatusReply.shape,
});

export function summarize(
  { config }: Services,
  tenant: Tenant,
  databases: RoutedTenantDatabase[],
): z.infer<typeof tenantSummary> {
  const sizes = databases.flatMap(({ size_bytes }) => size_bytes ?? []);
  const trashedAt = tenant.status === 'deleted' ? tenant.deleted_at : null;
  return {
    tenant_id: tenant.name,
    status: tenant.status,
    databases: databases.map(summarizeDatabase),
    size_bytes: sizes.length > 0 ? sizes.reduce((sum, size) => sum + size) : null,
    last_error: tenant.last_error ?? undefined,
    created_at: tenant.created_at,
    deleted_at: tenant.deleted_at ?? undefined,
    purge_at: trashedAt ? new Date(trashedAt.getTime() + config.trashDays * DAY_MS) : undefined,
  };
}

/** With the connections that `caller` may see, if one is given. */
export async function describeTenant(
  services: Services,
  tenant: Tenant,
  caller: Caller | undefined,
): Promise<z.infer<typeof tenantDetail>> {
  const rows = await databasesOfTenant(services.catalog, tenant.id);
  const byAge = rows.toSorted((a, b) => +a.created_at - +b.created_at);
  const databases = rows.map(async (row) => {
    const { route_id: id, route_name: name, project_id, engine } = row;
    const alias = byAge.find((other) => other.engine === engine) === row ? tenant.name : name;
    const route = { id, name, alias, project_id, engine };
    return {
      ...summarizeDatabase(row),
      settings: showSettings(row, row.settings),
      connection: caller && (await readConnection(services, route, caller)),
    };
  });
  const [connected, recovery] = await Promise.all([Promise.all(databases), backupStatusOf(services, tenant.id)]);
  return {
    ...summarize(services, tenant, rows),
    databases: connected,
    settings: tenant.own_settings,
    branches: await branchesWithRowsOf(services.catalog, tenant.id),
    ...recovery,
  };
}

function summarizeDatabase(database: RoutedTenantDatabase): z.infer<typeof databaseSummary> {
  const { blueprint, isolation_level, region, reachable, size_bytes, over_quota, version_held: held } = database;
  const version = versionName(database.version);
  const database_type = engineOf(database).descriptor.database;
  return { blueprint, database_type, version, held, isolation_level, region, reachable, size_bytes, over_quota };
}
