import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Backup, WalArchive } from '../../shared/catalog/tables/backups.js';
import type { Config } from '../../shared/config/config.js';
import { collectGarbage, discardArchiveFiles, discardFiles, forgetOwner } from '../backup-store/purge.js';
import type { Sweep } from '../jobs/job.js';

/** The catalog is backed up often, and only its latest backups are of use. */
const CATALOG_KEEP_DAYS = 1;
const FAILURES_KEPT_FOR = '1 day';

export const pruneBackups: Sweep = {
  name: 'backups.prune',
  everyMs: 10_000,
  async run({ catalog, config }): Promise<void> {
    await expireBackups(catalog, config);
    await expireArchives(catalog, config);
    const { rows } = await sql<{ owner_id: string }>`
      (SELECT owner_id FROM backups WHERE kind <> 'catalog' UNION SELECT tenant_id FROM wal_archives)
      EXCEPT SELECT owner_id FROM routes`.execute(catalog);
    for (const { owner_id } of rows) await forgetOwner(catalog, owner_id);
  },
};

export const emptyGarbage: Sweep = {
  name: 'backups.empty-garbage',
  everyMs: 2_000,
  run: (services) => collectGarbage(services),
};

/** Age counts back from an owner's newest good backup, so while backups fail none is pruned. */
function expireBackups(catalog: Catalog, config: Config): Promise<void> {
  return catalog.transaction().execute(async (transaction) => {
    const { rows } = await sql<Backup>`
      DELETE FROM backups USING (
        SELECT owner_id, max(taken_at) AS taken_at FROM backups WHERE status = 'completed' GROUP BY owner_id) newest
      WHERE backups.owner_id = newest.owner_id AND status = 'completed'
        AND backups.taken_at < newest.taken_at - make_interval(days =>
          CASE kind WHEN 'catalog' THEN ${CATALOG_KEEP_DAYS}::int ELSE ${config.backupKeepDays}::int END)
        AND NOT EXISTS (SELECT FROM restores WHERE backup_id = backups.id)
        AND NOT EXISTS (SELECT FROM branches WHERE status IN ('creating', 'resetting')
          AND files @> jsonb_build_array(jsonb_build_object('key', source->'backup')))
      RETURNING backups.*`.execute(transaction);
    for (const backup of rows) await discardFiles(transaction, backup);
    await sql`DELETE FROM backups WHERE status = 'failed' AND created_at < now() - ${FAILURES_KEPT_FOR}::interval`.execute(
      transaction,
    );
  });
}

/** An open archive prunes itself. One whose tenant has left the server is kept while it reaches into the window. */
function expireArchives(catalog: Catalog, config: Config): Promise<void> {
  return catalog.transaction().execute(async (transaction) => {
    await sql`UPDATE wal_archives archive SET ended_at = now() WHERE ended_at IS NULL AND NOT EXISTS (
      SELECT FROM servers WHERE id = archive.server_id AND tenant_id = archive.tenant_id)`.execute(transaction);
    const { rows } = await sql<WalArchive>`
      DELETE FROM wal_archives archive
      WHERE (ended_at < now() - make_interval(days => ${config.recoveryKeepDays})
          OR ended_at IS NOT NULL AND complete_until IS NULL)
        AND NOT EXISTS (SELECT FROM restores WHERE tenant_id = archive.tenant_id)
      RETURNING *`.execute(transaction);
    for (const archive of rows) await discardArchiveFiles(transaction, archive);
    await sql`DELETE FROM route_history history WHERE until IS NOT NULL AND NOT EXISTS (
      SELECT FROM wal_archives JOIN base_backups ON archive_id = id
      WHERE server_id = history.server_id AND usable_from <= history.until)`.execute(transaction);
  });
}
