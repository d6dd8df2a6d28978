import { sql } from 'kysely';
import { z } from 'zod';
import { ApiError } from '../../../shared/errors.js';
import { audit } from '../../audit/record.js';
import { requireNotRemoved } from '../../backup-store/find-dump.js';
import { requireHome } from '../../backup-store/nodes.js';
import { lostUndoWarnings, UNDO_HOURS, undoOf } from '../../backup-store/undo.js';
import { requireCovered } from '../../backup-store/window.js';
import { timestamp } from '../../http/fields.js';
import { route } from '../../http/route.js';
import { requireServersOf } from '../../servers/reachability.js';
import { blueprintName } from '../../tenants/fields.js';
import { databasesOfTenant, type RoutedTenantDatabase, requireDatabase, requireTenant } from '../../tenants/store.js';
import { requireAllowed, transition } from '../../tenants/transitions.js';
import { noSuchBackup } from '../taking/replies.js';
import { startRestore } from './job.js';
import { replayWarnings, versionAt } from './warnings.js';

/** An undo that has been accepted must not lose its databases to their expiry. */
const UNDO_GRACE = '1 hour';

const options = z.object({
  blueprint: blueprintName.nullish().describe('Only that database'),
  keep_version: z.boolean().nullish().describe('Stay at the version of that moment, and be held'),
  dry_run: z.boolean().nullish().describe('Check the request and give its warnings, but start nothing'),
});

const effects = z.object({
  blueprints: z.array(z.string()).describe('The databases that are replaced'),
  as_of: timestamp.describe('What was written to them after this leaves them'),
  warnings: z.array(z.string()).describe('Among them each data step and loss of data that catching up will replay'),
});

const recovering = z.object({ tenant_id: z.string(), status: z.enum(['recovering', 'ready']) });

export const rollBack = route({
  method: 'post',
  path: '/tenants/{id}/rollback',
  summary: "Replace a tenant's databases with one of its backups",
  reach: 'tenant',
  body: options.extend({ storage_path: z.string().trim().min(1).max(1000) }),
  reply: effects.extend({ tenant_id: z.string(), status: z.enum(['restoring', 'ready']), storage_path: z.string() }),
  async handle(request) {
    const { catalog, homeId } = request.services;
    const { storage_path, blueprint, dry_run } = request.body;
    const keep_version = request.body.keep_version ?? false;
    const tenant = await requireTenant(request, request.params.id);
    await requireServersOf(request.services, tenant.id);
    const { id: tenant_id, name } = tenant;
    const route_id = blueprint ? (await requireDatabase(catalog, tenant, blueprint)).route_id : undefined;
    const own = catalog.selectFrom('backups').selectAll().where('owner_id', '=', tenant_id);
    const backups = await own.where('status', '=', 'completed').execute();
    const backup = backups.find(({ files }) => files.some(({ key }) => key === storage_path));
    const files = backup?.files.filter((file) => !route_id || file.route_id === route_id) ?? [];
    if (!backup || files.length === 0) throw noSuchBackup(name);
    await requireAllowed(catalog, tenant, 'rollback');
    const warnings = await lostUndoWarnings(catalog, tenant_id, route_id);
    const databases = await databasesOfTenant(catalog, tenant_id);
    const blueprints: string[] = [];
    for (const file of files) {
      if (file.key === storage_path) await requireNotRemoved(catalog, file);
      const database = databases.find((each) => each.route_id === file.route_id);
      if (!database) continue;
      blueprints.push(database.blueprint);
      warnings.push(...(await replayWarnings(catalog, database, file.version ?? 0, keep_version)));
    }
    const reply = { tenant_id: name, storage_path, blueprints, as_of: backup.taken_at ?? backup.created_at, warnings };
    if (dry_run) return { ...reply, status: 'ready' as const };
    await catalog.transaction().execute(async (transaction) => {
      await transition(transaction, tenant_id, 'rollback');
      const home_id = await requireHome(transaction, homeId, [backup]);
      await startRestore(transaction, {
        tenant_id,
        kind: 'rollback',
        backup_id: backup.id,
        home_id,
        route_id,
        keep_version,
      });
      await audit(transaction, request, 'tenant.rollback.started', {
        tenant_id: name,
        storage_path,
        blueprint,
        keep_version,
      });
    });
    return { ...reply, status: 'restoring' as const };
  },
});

export const recover = route({
  method: 'post',
  path: '/tenants/{id}/recover',
  summary: 'Recover a level 2 tenant to a point in time',
  reach: 'tenant',
  body: options.extend({ timestamp: z.string().max(100).describe('With a zone, such as 2030-01-31T12:00:00.5Z') }),
  reply: effects.extend({ tenant: recovering }),
  async handle(request) {
    const { catalog, homeId } = request.services;
    const { blueprint, dry_run } = request.body;
    const keep_version = request.body.keep_version ?? false;
    const tenant = await requireTenant(request, request.params.id);
    await requireServersOf(request.services, tenant.id);
    const { id: tenant_id, name } = tenant;
    const only = blueprint ? await requireDatabase(catalog, tenant, blueprint) : undefined;
    const databases = only ? [only] : await databasesOfTenant(catalog, tenant_id);
    requireDedicated(databases);
    await requireAllowed(catalog, tenant, 'recover');
    const route_id = only?.route_id;
    const { target, periods } = await requireCovered(catalog, tenant_id, route_id, request.body.timestamp);
    const as_of = new Date(target);
    const warnings = await lostUndoWarnings(catalog, tenant_id);
    for (const database of databases) {
      warnings.push(
        ...(await replayWarnings(catalog, database, await versionAt(catalog, database, as_of), keep_version)),
      );
    }
    const reply = { blueprints: databases.map((database) => database.blueprint), as_of, warnings };
    if (dry_run) return { ...reply, tenant: { tenant_id: name, status: 'ready' as const } };
    await catalog.transaction().execute(async (transaction) => {
      await transition(transaction, tenant_id, 'recover');
      const home_id = await requireHome(transaction, homeId, periods);
      await startRestore(transaction, { tenant_id, kind: 'recovery', target, home_id, route_id, keep_version });
      const details = { tenant_id: name, timestamp: target, blueprint, keep_version };
      await audit(transaction, request, 'tenant.recovery.started', details);
    });
    return { ...reply, tenant: { tenant_id: name, status: 'recovering' as const } };
  },
});

export const undoRecovery = route({
  method: 'post',
  path: '/tenants/{id}/recover-undo',
  summary: 'Bring back what the last recovery replaced, within 24 hours',
  reach: 'tenant',
  reply: effects.pick({ warnings: true }).extend({ tenant: recovering }),
  async handle(request) {
    const { id: tenant_id, name } = await requireTenant(request, request.params.id);
    await requireServersOf(request.services, tenant_id);
    return request.services.catalog.transaction().execute(async (transaction) => {
      const databases = await databasesOfTenant(transaction, tenant_id);
      if (databases.every(({ isolation_level }) => isolation_level !== 2)) requireDedicated(databases);
      await transition(transaction, tenant_id, 'recover');
      const undos = await undoOf(transaction, tenant_id);
      if (undos.length === 0) {
        throw new ApiError(
          'conflict',
          `Tenant "${name}" has no recovery of the last 24 hours to undo; recover to a time instead.`,
        );
      }
      const warnings: string[] = [];
      for (const database of databases) {
        const undo = undos.find(({ route_id }) => route_id === database.route_id);
        if (!undo) continue;
        const then = await versionAt(transaction, database, new Date(+undo.expires_at - UNDO_HOURS * 3_600_000));
        warnings.push(...(await replayWarnings(transaction, database, then, false)));
      }
      const kept = undos.map((undo) => undo.database_id);
      const drop_after = sql<Date>`greatest(drop_after, now() + ${UNDO_GRACE}::interval)`;
      await transaction.updateTable('databases').set({ drop_after }).where('id', 'in', kept).execute();
      await startRestore(transaction, { tenant_id, kind: 'undo' });
      await audit(transaction, request, 'tenant.undo.started', { tenant_id: name });
      return { tenant: { tenant_id: name, status: 'recovering' as const }, warnings };
    });
  },
});

function requireDedicated(databases: RoutedTenantDatabase[]): void {
  const shared = databases.find((database) => database.isolation_level !== 2);
  if (!shared) return;
  throw new ApiError(
    'forbidden',
    `Point-in-time recovery needs isolation level 2, and this tenant's "${shared.blueprint}" is on level 1; move it, or roll back to a backup.`,
  );
}
