import { sql } from 'kysely';
import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Tenant } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import { audit } from '../audit/record.js';
import { type ProjectRequest, route } from '../http/route.js';
import { databasesOfTenant, requireTenant } from '../tenants/store.js';
import { transition } from '../tenants/transitions.js';
import { requireHome } from './nodes.js';
import { startRestore } from './restore.js';
import { undoOf } from './status.js';
import { readTarget } from './target-time.js';
import { describeWindow, readCoverage, type Stretch, stretchesAt } from './window.js';

/** An undo that has been accepted must not lose its databases to their expiry. */
const UNDO_GRACE = '1 hour';

const recovering = z.object({ tenant: z.object({ tenant_id: z.string(), status: z.literal('recovering') }) });

export const rollBack = route({
  method: 'post',
  path: '/tenants/{id}/rollback',
  summary: "Replace all of a tenant's databases with one of its backups",
  reach: 'tenant',
  body: z.object({ storage_path: z.string().trim().min(1).max(1000) }),
  reply: z.object({ tenant_id: z.string(), status: z.literal('restoring'), storage_path: z.string() }),
  async handle(request) {
    const { catalog, homeId } = request.services;
    const { storage_path } = request.body;
    const { id: tenant_id, name } = await requireTenant(request, request.params.id);
    const own = catalog.selectFrom('backups').selectAll().where('owner_id', '=', tenant_id);
    const backups = await own.where('status', '=', 'completed').execute();
    const backup = backups.find(({ files }) => files.some(({ key }) => key === storage_path));
    if (!backup) {
      throw new ApiError('not_found', `Tenant "${name}" has no such backup; GET /tenants/${name}/backups lists them.`, {
        reason: 'no_such_backup',
        tenant_id: name,
      });
    }
    await catalog.transaction().execute(async (transaction) => {
      await transition(transaction, tenant_id, 'rollback');
      const home_id = await requireHome(transaction, homeId, [backup]);
      await startRestore(transaction, { tenant_id, kind: 'rollback', backup_id: backup.id, home_id });
      await audit(transaction, request, 'tenant.rollback.started', { tenant_id: name, storage_path });
    });
    return { tenant_id: name, status: 'restoring' as const, storage_path };
  },
});

export const recover = route({
  method: 'post',
  path: '/tenants/{id}/recover',
  summary: 'Recover a level 2 tenant to a point in time',
  reach: 'tenant',
  body: z.object({ timestamp: z.string().max(100).describe('With a zone, such as 2030-01-31T12:00:00.5Z') }),
  reply: recovering,
  handle: (request) =>
    beginRecovering(request, async (transaction, { id: tenant_id, name }) => {
      const { target, stretches } = await requireCovered(transaction, tenant_id, request.body.timestamp);
      const home_id = await requireHome(transaction, request.services.homeId, stretches);
      await startRestore(transaction, { tenant_id, kind: 'recovery', target, home_id });
      await audit(transaction, request, 'tenant.recovery.started', { tenant_id: name, timestamp: target });
    }),
});

export const undoRecovery = route({
  method: 'post',
  path: '/tenants/{id}/recover-undo',
  summary: 'Bring back what the last recovery replaced, within 24 hours',
  reach: 'tenant',
  reply: recovering,
  handle: (request) =>
    beginRecovering(request, async (transaction, { id: tenant_id, name }) => {
      const kept = (await undoOf(transaction, tenant_id)).map((undo) => undo.database_id);
      if (kept.length === 0) {
        throw new ApiError(
          'conflict',
          `Tenant "${name}" has no recovery of the last 24 hours to undo; recover to a time instead.`,
        );
      }
      const drop_after = sql<Date>`greatest(drop_after, now() + ${UNDO_GRACE}::interval)`;
      await transaction.updateTable('databases').set({ drop_after }).where('id', 'in', kept).execute();
      await startRestore(transaction, { tenant_id, kind: 'undo' });
      await audit(transaction, request, 'tenant.undo.started', { tenant_id: name });
    }),
});

async function beginRecovering(
  request: ProjectRequest<unknown, unknown, 'id'>,
  begin: (transaction: Catalog, tenant: Tenant) => Promise<void>,
): Promise<z.infer<typeof recovering>> {
  const tenant = await requireTenant(request, request.params.id);
  await request.services.catalog.transaction().execute(async (transaction) => {
    const shared = (await databasesOfTenant(transaction, tenant.id)).find((database) => database.isolation_level !== 2);
    if (shared) {
      throw new ApiError(
        'forbidden',
        `Point-in-time recovery needs isolation level 2, and this tenant's "${shared.blueprint}" is on level 1; move it, or roll back to a backup.`,
      );
    }
    await begin(transaction, await transition(transaction, tenant.id, 'recover'));
  });
  return { tenant: { tenant_id: tenant.name, status: 'recovering' } };
}

async function requireCovered(
  transaction: Catalog,
  tenantId: string,
  given: string,
): Promise<{ target: string; stretches: Stretch[] }> {
  const coverage = await readCoverage(transaction, tenantId);
  const target = readTarget(given);
  const stretches = target && stretchesAt(coverage, new Date(target));
  if (stretches) return { target, stretches };
  const window = describeWindow(coverage);
  const advice = window
    ? `choose a time in the recovery window, from ${window.earliest.toISOString()} to ${window.latest.toISOString()}`
    : 'the recovery window is empty until the first base backup has finished';
  throw new ApiError('bad_request', `timestamp: ${faultOf(target, window)}; ${advice}.`, { window });
}

function faultOf(target: string | undefined, window: ReturnType<typeof describeWindow>): string {
  if (!target) return 'must be an RFC 3339 time with a zone, such as 2030-01-31T12:00:00Z';
  const time = new Date(target);
  if (time > new Date()) return 'is in the future';
  if (!window || time < window.earliest) return 'is before the window';
  return 'falls in a gap of the archive, left by a move or a long failure';
}
