import { sql } from 'kysely';
import { z } from 'zod';
import { audit } from '../../audit/record.js';
import { findDump, requireNotRemoved } from '../../backup-store/find-dump.js';
import { requireHome } from '../../backup-store/nodes.js';
import { describeVerified, verifiedReply } from '../../backup-store/verifications.js';
import { route } from '../../http/route.js';
import { requireServersOf } from '../../servers/reachability.js';
import { requireTenant } from '../../tenants/store.js';
import { noSuchBackup, waitForEnd } from '../taking/replies.js';
import { findVerification } from './job.js';
import { startVerifications } from './schedule.js';

export const verifyBackup = route({
  method: 'post',
  path: '/tenants/{id}/backups/verify',
  summary: 'Restore a backup into a scratch database, compare the two, and drop that',
  reach: 'tenant',
  body: z.object({ storage_path: z.string().trim().min(1).max(1000) }),
  reply: verifiedReply.extend({
    tenant_id: z.string(),
    storage_path: z.string(),
    status: z.enum(['completed', 'failed', 'running']).describe('`running` if it has not finished within 25 seconds'),
  }),
  async handle(request) {
    const { services } = request;
    const { storage_path } = request.body;
    const { id: ownerId, name: tenant_id } = await requireTenant(request, request.params.id);
    await requireServersOf(services, ownerId);
    const { id } = await services.catalog.transaction().execute(async (transaction) => {
      const dump = await findDump(transaction, storage_path);
      if (dump?.owner_id !== ownerId) throw noSuchBackup(tenant_id);
      await requireNotRemoved(transaction, dump);
      await requireHome(transaction, services.homeId, [dump]);
      await audit(transaction, request, 'tenant.backup.verify_started', { tenant_id, storage_path });
      const { backup_id, route_id, key, version } = dump;
      return transaction
        .insertInto('backup_verifications')
        .values({ backup_id, route_id, key, version, status: 'queued', manual: true })
        .onConflict((conflict) =>
          conflict.columns(['backup_id', 'route_id']).doUpdateSet({
            status: sql`CASE backup_verifications.status WHEN 'running' THEN 'running' ELSE 'queued' END`,
            manual: true,
            queued_at: sql`now()`,
          }),
        )
        .returning('id')
        .executeTakeFirstOrThrow();
    });
    await startVerifications(services.catalog);
    const verification = await waitForEnd(services, () => findVerification(services.catalog, id));
    if (!verification) throw noSuchBackup(tenant_id);
    const finished = verification.status === 'finished' ? verification : undefined;
    const status = finished ? (finished.error ? 'failed' : 'completed') : 'running';
    return { tenant_id, storage_path, status, ...describeVerified(finished) } as const;
  },
});
