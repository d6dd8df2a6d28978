import { sql } from 'kysely';
import { z } from 'zod';
import type { Catalog } from '../../../shared/catalog/catalog.js';
import type { Backup, BackupFile } from '../../../shared/catalog/tables/backups.js';
import { ApiError } from '../../../shared/errors.js';
import { audit } from '../../audit/record.js';
import { backupFolder, dumpKey } from '../../backup-store/layout.js';
import { describeVerified, verificationsOf, verifiedReply } from '../../backup-store/verifications.js';
import { findBackup } from '../../backup-store/write.js';
import { versionName } from '../../blueprints/version-name.js';
import { timestamp } from '../../http/fields.js';
import { pageQuery, pageReply, paginate } from '../../http/pagination.js';
import { openRoute, type ProjectRequest, route } from '../../http/route.js';
import { requireServersOf } from '../../servers/reachability.js';
import { databasesOfTenant, requireTenant } from '../../tenants/store.js';
import { lockTenant } from '../../tenants/transitions.js';
import { requireBackupAllowance } from './plan-limit.js';
import { startBackup, startQueued } from './queue.js';
import { waitForEnd } from './replies.js';
import { queueEverything } from './schedule.js';

const backupType = z.enum(['manual', 'daily', 'pre_rollback', 'pre_deploy', 'pre_removal', 'operator']);
const progress = z.enum(['completed', 'running']).describe('`running` if it has not finished within 25 seconds');

export const postBackup = route({
  method: 'post',
  path: '/tenants/{id}/backup',
  summary: "Back up a tenant's databases",
  reach: 'tenant',
  reply: z.object({
    tenant_id: z.string(),
    backup_id: z.string(),
    type: backupType,
    status: progress,
    timestamp,
    paths: z.array(z.string()).describe('The storage_path of each database, by blueprint name'),
  }),
  async handle(request) {
    const { services } = request;
    const tenant = await requireTenant(request, request.params.id);
    await requireServersOf(services, tenant.id);
    const { backup, paths } = await services.catalog
      .transaction()
      .execute((transaction) => beginManual(transaction, request, tenant.id));
    const status = progressOf(await waitForEnd(services, () => findBackup(services.catalog, backup.id)));
    return {
      tenant_id: tenant.name,
      backup_id: backup.id,
      type: backup.type,
      status,
      timestamp: backup.created_at,
      paths,
    };
  },
});

export const listBackups = route({
  method: 'get',
  path: '/tenants/{id}/backups',
  summary: "List a tenant's finished backups, newest first, with an item for each database",
  reach: 'tenant',
  query: pageQuery,
  reply: pageReply.extend({
    backups: z.array(
      verifiedReply.extend({
        backup_id: z.string(),
        type: backupType,
        blueprint: z.string(),
        version: z.string(),
        storage_path: z.string(),
        size_bytes: z.number(),
        sha256: z.string(),
        created_at: timestamp,
      }),
    ),
  }),
  async handle(request) {
    const tenant = await requireTenant(request, request.params.id);
    const files = sql<Pick<Backup, 'id' | 'type' | 'created_at'> & { file: BackupFile; rank: number }>`(
      SELECT id, type, created_at, file, -place AS rank
      FROM backups, jsonb_array_elements(files) WITH ORDINALITY listed (file, place)
      WHERE owner_id = ${tenant.id} AND status = 'completed')`;
    const query = request.services.catalog.selectFrom(files.as('files')).selectAll();
    const { rows, page } = await paginate(query, request.query, ['created_at', 'id', 'rank'], 'desc');
    const verified = await verificationsOf(request.services.catalog, rows);
    const backups = rows.map(
      ({ id, type, created_at, file: { key, blueprint = '', version = 0, size_bytes, sha256 } }) => ({
        backup_id: id,
        type,
        blueprint,
        version: versionName(version),
        storage_path: key,
        size_bytes,
        sha256,
        created_at,
        ...describeVerified(verified.get(key)),
      }),
    );
    return { backups, ...page };
  },
});

export const backUpInstallation = openRoute('operator', {
  method: 'post',
  path: '/backups',
  summary: 'Back up every database, and then the catalog',
  reply: z.object({ status: progress, failed: z.number().describe('Databases whose backup has failed so far') }),
  async handle({ services }) {
    const { catalog } = services;
    const id = await queueEverything(catalog);
    await startQueued(catalog);
    const last = await waitForEnd(services, () => findBackup(catalog, id));
    const status = progressOf(last);
    const { failed } = await catalog
      .selectFrom('backups')
      .select((eb) => eb.fn.count<number>('owner_id').distinct().as('failed'))
      .where('type', '=', 'operator')
      .where('status', '=', 'failed')
      .where('created_at', '>=', last?.created_at ?? new Date())
      .executeTakeFirstOrThrow();
    if (status === 'completed' && failed > 0) {
      const message = `${failed} of the backups failed, and the others are kept; GET /backups?status=failed says why.`;
      throw new ApiError('unavailable', message, { reason: 'backups_failed', failed });
    }
    return { status, failed };
  },
});

export const listInstallationBackups = openRoute('operator', {
  method: 'get',
  path: '/backups',
  summary: 'List the backups of the whole installation, newest first, with those that wait or have failed',
  query: pageQuery.extend({
    kind: z.enum(['tenant', 'workspace', 'branch', 'catalog']).optional(),
    status: z.enum(['queued', 'running', 'completed', 'failed']).optional(),
  }),
  reply: pageReply.extend({
    backups: z.array(
      z.object({
        backup_id: z.string(),
        kind: z.string(),
        type: backupType,
        status: z.string(),
        error: z.string().nullable(),
        store: z.string().nullable(),
        folder: z.string(),
        size_bytes: z.number(),
        created_at: timestamp,
      }),
    ),
  }),
  async handle({ services, query }) {
    let all = services.catalog.selectFrom('backups').selectAll();
    if (query.kind) all = all.where('kind', '=', query.kind);
    if (query.status) all = all.where('status', '=', query.status);
    const { rows, page } = await paginate(all, query, ['created_at', 'id'], 'desc');
    const backups = rows.map((backup) => {
      const { id: backup_id, kind, type, status, error, location: store, files, created_at } = backup;
      const size_bytes = files.reduce((sum, file) => sum + file.size_bytes, 0);
      return { backup_id, kind, type, status, error, store, folder: backupFolder(backup), size_bytes, created_at };
    });
    return { backups, ...page };
  },
});

async function beginManual(
  transaction: Catalog,
  request: ProjectRequest,
  tenantId: string,
): Promise<{ backup: Backup; paths: string[] }> {
  const { name, status, project_id } = await lockTenant(transaction, tenantId);
  if (status !== 'ready' && status !== 'suspended') {
    const message = `Tenant "${name}" cannot be backed up while it is ${status}; try again when it is ready.`;
    throw new ApiError('conflict', message, { status });
  }
  const databases = await databasesOfTenant(transaction, tenantId);
  const exempt = databases.every((database) => database.isolation_level === 2);
  if (!exempt) await requireBackupAllowance(transaction, project_id);
  const backup = await transaction
    .insertInto('backups')
    .values({
      kind: 'tenant',
      owner_id: tenantId,
      type: 'manual',
      status: 'running',
      charged_to: exempt ? null : project_id,
    })
    .onConflict((conflict) => conflict.doNothing())
    .returningAll()
    .executeTakeFirstOrThrow(
      () => new ApiError('conflict', `Tenant "${name}" is being backed up already; try again when that has finished.`),
    );
  await startBackup(transaction, backup);
  await audit(transaction, request, 'tenant.backup.started', { tenant_id: name, backup_id: backup.id });
  return { backup, paths: databases.map(({ blueprint }) => dumpKey(backup, blueprint)) };
}

function progressOf(backup: Backup | undefined): z.infer<typeof progress> {
  if (!backup) throw new ApiError('not_found', 'The tenant was deleted for good while it was being backed up.');
  if (backup.status === 'failed') throw new ApiError('unavailable', `The backup failed: ${backup.error}`);
  return backup.status === 'completed' ? 'completed' : 'running';
}
