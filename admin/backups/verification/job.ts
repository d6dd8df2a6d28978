/** Proves a backup as a rollback would use it: restores one dump beside the live database, compares, and drops that. */

import { sql } from 'kysely';
import type { Catalog } from '../../../shared/catalog/catalog.js';
import type { Verification } from '../../../shared/catalog/tables/backups.js';
import { AT_REST } from '../../../shared/catalog/tables/core.js';
import { audit } from '../../audit/record.js';
import { explained } from '../../backup-store/failure.js';
import { openStore } from '../../backup-store/store.js';
import { verifyErrorOf } from '../../backup-store/verifications.js';
import { findBackup } from '../../backup-store/write.js';
import { engineOf } from '../../engine.js';
import { type Job, PermanentFailure } from '../../jobs/job.js';
import { createDatabase, discardDatabase, dropDatabase, whileBuilding } from '../../servers/databases.js';
import { checkServer } from '../../servers/reachability.js';
import { databaseOfRoute } from '../../servers/store.js';
import type { Services } from '../../services.js';
import { withTimeForDump } from '../time-limit.js';

const FAILED = 'A backup could not be restored on trial: ';
const PATIENCE_MS = 10 * 60_000;
const AFTER_OUTAGE = '10 minutes';

export const verifyJob: Job<{ verificationId: string }> = {
  name: 'backups.verify',
  tries: 2,
  async run(services, { verificationId }): Promise<void> {
    const verification = await findVerification(services.catalog, verificationId);
    if (verification?.status !== 'running') return;
    try {
      await explained(() =>
        whileBuilding(services, verificationId, (keepFor) => restoreOnTrial(services, verification, keepFor)),
      );
    } catch (error) {
      const { server } = await databaseOfRoute(services.catalog, verification.route_id);
      if (await checkServer(services, server)) return postpone(services.catalog, verificationId);
      throw error;
    }
    await finish(services.catalog, verificationId, null);
  },
  giveUp: ({ catalog }, { verificationId }, reason) => finish(catalog, verificationId, reason),
};

export function findVerification(catalog: Catalog, id: string): Promise<Verification | undefined> {
  return catalog.selectFrom('backup_verifications').selectAll().where('id', '=', id).executeTakeFirst();
}

async function restoreOnTrial(services: Services, verification: Verification, keepFor: string): Promise<void> {
  const { catalog } = services;
  const backup = await findBackup(catalog, verification.backup_id);
  const file = backup?.files.find(({ key }) => key === verification.key);
  if (!backup?.location || !file) throw new PermanentFailure('The backup has expired.');
  const store = await openStore(services, { location: backup.location, home_id: backup.home_id });
  const live = await databaseOfRoute(catalog, verification.route_id);
  const wanted = { server: live.server, family: file.family ?? live.family, ownerId: verification.id, keepFor };
  const scratch = await createDatabase(services, { ...wanted, kind: 'scratch', content: 'for-restore' });
  try {
    await withTimeForDump(
      services,
      PATIENCE_MS,
      () => file.size_bytes,
      async (bounded) => {
        const { dumps } = engineOf(live.server);
        const warnings = await dumps.restore(bounded, scratch, store.read(file.key, file.sha256));
        const difference = await dumps.findDifference(bounded, scratch, store.read(file.key, file.sha256));
        if (difference) throw new PermanentFailure(`The restored database differs from the backup: ${difference}.`);
        if (warnings.length > 0) throw new PermanentFailure(warnings.join(' '));
      },
    );
  } finally {
    await dropDatabase(services, scratch).catch(() => discardDatabase(catalog, scratch.id));
  }
}

/** An outage says nothing about the backup. */
async function postpone(catalog: Catalog, id: string): Promise<void> {
  await catalog
    .updateTable('backup_verifications')
    .set({ status: 'queued', queued_at: sql`now() + ${AFTER_OUTAGE}::interval` })
    .where('id', '=', id)
    .execute();
}

function finish(catalog: Catalog, id: string, error: string | null): Promise<void> {
  return catalog.transaction().execute(async (transaction) => {
    const finished = await transaction
      .updateTable('backup_verifications')
      .set({ status: 'finished', error, finished_at: sql`now()` })
      .where('id', '=', id)
      .where('status', '=', 'running')
      .returningAll()
      .executeTakeFirst();
    if (finished) await showOnTenant(transaction, finished);
  });
}

/** `last_error` is left to any other failure that it shows. */
async function showOnTenant(transaction: Catalog, { route_id, key, error }: Verification): Promise<void> {
  const owner = transaction.selectFrom('routes').select('owner_id').where('id', '=', route_id);
  const tenant = await transaction.selectFrom('tenants').selectAll().where('id', '=', owner).executeTakeFirst();
  if (!tenant) return;
  const failure = await verifyErrorOf(transaction, tenant.id);
  await transaction
    .updateTable('tenants')
    .set({ last_error: failure && FAILED + failure })
    .where('id', '=', tenant.id)
    .where('status', 'in', AT_REST)
    .where((eb) => eb.or([eb('last_error', '^@', FAILED), eb('last_error', 'is', null).and(eb.val(failure !== null))]))
    .execute();
  const details = { tenant_id: tenant.name, storage_path: key, error };
  if (error) await audit(transaction, { projectId: tenant.project_id }, 'tenant.backup.verify_failed', details);
}
