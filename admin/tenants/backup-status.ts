import { z } from 'zod';
import { undoOf } from '../backup-store/undo.js';
import { verifyErrorOf } from '../backup-store/verifications.js';
import { describeWindow, NO_ARCHIVE, readCoverage, windowReply } from '../backup-store/window.js';
import { engineOf } from '../engine.js';
import { timestamp } from '../http/fields.js';
import { describeOutage } from '../servers/outages.js';
import type { Services } from '../services.js';

export const backupStatusReply = z.object({
  verify_error: z.string().nullable().describe('Why the last trial restore of a backup failed'),
  recovery_undo: z.object({ available: z.boolean(), expires_at: timestamp.nullable() }),
  /** Only for a tenant with a dedicated server. */
  archive: z
    .object({
      status: z.enum(['ok', 'starting', 'failing', 'unavailable']),
      error: z.string().nullable(),
      window: windowReply,
    })
    .optional(),
});

/** What `GET /tenants/{id}` shows of recovery. */
export async function backupStatusOf(services: Services, tenantId: string): Promise<z.infer<typeof backupStatusReply>> {
  const { catalog } = services;
  const [undo] = await undoOf(catalog, tenantId);
  const recovery_undo = { available: undo !== undefined, expires_at: undo?.expires_at ?? null };
  const verify_error = await verifyErrorOf(catalog, tenantId);
  const archives = await catalog
    .selectFrom('servers')
    .leftJoin('wal_archives', (join) => join.onRef('server_id', '=', 'servers.id').on('ended_at', 'is', null))
    .select(['wal_archives.error', 'complete_until', 'stream', 'servers.id', 'engine', 'outage', 'lacks'])
    .where('servers.tenant_id', '=', tenantId)
    .where('servers.status', '!=', 'removing')
    .execute();
  if (archives.length === 0) return { verify_error, recovery_undo };
  if (archives.some(({ lacks }) => lacks.includes('recovery')))
    return { verify_error, recovery_undo, archive: { status: 'unavailable', error: NO_ARCHIVE, window: null } };
  const problems = archives.map(({ id, engine, outage, error, stream }) =>
    outage
      ? `The database server ${describeOutage({ id }, outage)}.`
      : (error ?? engineOf({ engine }).recovery?.findObstacle(services, { stream })),
  );
  const error = problems.find(Boolean) ?? null;
  const begun = archives.every((archive) => archive.complete_until);
  const status = error ? 'failing' : begun ? 'ok' : 'starting';
  return {
    verify_error,
    recovery_undo,
    archive: { status, error, window: describeWindow(await readCoverage(catalog, tenantId)) },
  };
}
