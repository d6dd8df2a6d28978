/** Writes one backup: the dumps of all its owner's databases, then the manifest, then the row that lists it. */
import { sql, type UpdateQueryBuilder, type UpdateResult } from 'kysely';
import type { Catalog, Tables } from '../../shared/catalog/catalog.js';
import type { Backup, BackupFile } from '../../shared/catalog/tables/backups.js';
import { mapLimited } from '../../shared/concurrency.js';
import type { Bytes } from '../engine/dumps.js';
import type { Services } from '../services.js';
import { backupFolder, dumpKey } from './layout.js';
import { writeManifest } from './manifest.js';
import { discardFiles } from './purge.js';
import { isSamePlace, openStore, type Store } from './store.js';

const DUMPS_AT_ONCE = 3;

/** One database to dump, and what the manifest says of it. */
export interface Part {
  name: string;
  engine: string;
  facts: Omit<BackupFile, 'key' | 'size_bytes' | 'sha256'>;
  databaseId?: string;
  dump(): Bytes;
}

/** Safe to repeat. A failure leaves the row `running`, with any files that were finished. */
export async function writeBackup(services: Services, backup: Backup, listParts: () => Promise<Part[]>): Promise<void> {
  const { catalog } = services;
  const store = await openStore(services);
  const taken_at = await claim(catalog, backup, store);
  if (!taken_at) return;
  if (backup.location) await store.removeFolder(backupFolder(backup));
  try {
    const parts = await listParts();
    const files = await mapLimited(parts, DUMPS_AT_ONCE, async ({ name, engine, facts, dump }) => {
      const key = dumpKey(backup, name);
      return { key, engine, ...facts, ...(await store.write(key, dump())) };
    });
    await requireUnchanged(catalog, parts);
    const { id, kind, owner_id, type, created_at } = backup;
    const engine = parts[0]?.engine ?? backup.engine;
    await writeManifest(store, { id, engine, kind, owner_id, type, created_at, taken_at, files });
    await running(catalog, backup)
      .set({ status: 'completed', engine, files: JSON.stringify(files) })
      .execute();
  } finally {
    // Its owner may have been deleted meanwhile, and before the last file was written.
    if (!(await findBackup(catalog, backup.id))) await discardFiles(catalog, { ...backup, ...store.place });
  }
}

export function findBackup(catalog: Catalog, id: string): Promise<Backup | undefined> {
  return catalog.selectFrom('backups').selectAll().where('id', '=', id).executeTakeFirst();
}

/** Ends a backup that is under way as failed, and has its files deleted. */
export async function failBackup(transaction: Catalog, backup: Pick<Backup, 'id'>, error: string): Promise<void> {
  const failed = await running(transaction, backup).set({ status: 'failed', error }).returningAll().executeTakeFirst();
  if (failed) await discardFiles(transaction, failed);
}

function running(
  catalog: Catalog,
  { id }: Pick<Backup, 'id'>,
): UpdateQueryBuilder<Tables, 'backups', 'backups', UpdateResult> {
  return catalog.updateTable('backups').where('id', '=', id).where('status', '=', 'running');
}

/** Records where the files will be. An earlier run may have left some in another node's data directory. */
function claim(catalog: Catalog, backup: Backup, { place }: Store): Promise<Date | null | undefined> {
  return catalog.transaction().execute(async (transaction) => {
    await transaction
      .deleteFrom('backup_garbage')
      .where('folder', '=', backupFolder(backup))
      .where('location', '=', place.location)
      .where('home_id', 'is not distinct from', place.home_id)
      .execute();
    if (!isSamePlace(place, backup)) await discardFiles(transaction, backup);
    const claimed = running(transaction, backup).set({ ...place, taken_at: sql`now()` });
    return (await claimed.returning('taken_at').executeTakeFirst())?.taken_at;
  });
}

/** Else a backup could mix a tenant's databases from before and after a rollback. */
async function requireUnchanged(catalog: Catalog, parts: Part[]): Promise<void> {
  for (const { facts, databaseId } of parts) {
    if (!facts.route_id) continue;
    const route = catalog.selectFrom('routes').select('database_id').where('id', '=', facts.route_id);
    if ((await route.executeTakeFirst())?.database_id !== databaseId) {
      throw new Error('The database was replaced while it was being backed up.');
    }
  }
}
