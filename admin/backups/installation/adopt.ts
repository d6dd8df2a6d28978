/** Makes the restored catalog agree with the store, which has been written to since, and may be somewhere else now. */
import { sql } from 'kysely';
import type { Catalog } from '../../../shared/catalog/catalog.js';
import { mapLimited } from '../../../shared/concurrency.js';
import { archiveFolder, FOLDERS, isManifestKey, manifestKey } from '../../backup-store/layout.js';
import { readManifest } from '../../backup-store/manifest.js';
import { DamagedBackup } from '../../backup-store/object-store.js';
import type { Store } from '../../backup-store/store.js';
import type { Report } from './report.js';

const MANIFESTS_AT_ONCE = 16;

/** The ids of the backups and archives that are in the store. */
export async function adoptStore(catalog: Catalog, store: Store, report: Report): Promise<string[]> {
  const keys = (await Promise.all(Object.values(FOLDERS).map((folder) => store.list(folder)))).flat();
  const manifests = new Set(keys.filter(isManifestKey));
  const folders = new Set(keys.map((key) => key.split('/', 3).join('/')));
  const backups = await catalog.selectFrom('backups').select(['id', 'kind', 'owner_id', 'created_at']).execute();
  const archives = await catalog.selectFrom('wal_archives').select(['id', 'tenant_id']).execute();
  const present = [
    ...backups.filter((backup) => manifests.delete(manifestKey(backup))),
    ...archives.filter((archive) => folders.has(archiveFolder(archive))),
  ].map(({ id }) => id);
  for (const table of ['backups', 'wal_archives'] as const) {
    await catalog.updateTable(table).set(store.place).where(sql<boolean>`id = ANY(${present})`).execute();
  }
  return [...present, ...(await adoptLater(catalog, store, [...manifests], report))];
}

/** Run last, so that until then a file that is missing from a copy of the store shows as a loss. */
export async function forgetAbsent(transaction: Catalog, store: Store, present: string[]): Promise<void> {
  const absent = sql<boolean>`id <> ALL(${present}) AND (home_id IS NOT NULL OR location = ${store.place.location})`;
  for (const table of ['backups', 'wal_archives'] as const) await transaction.deleteFrom(table).where(absent).execute();
}

/** The backups that were finished after the catalog's. */
async function adoptLater(catalog: Catalog, store: Store, keys: string[], report: Report): Promise<string[]> {
  const routes = catalog.selectFrom('routes').select('owner_id');
  const owners = await routes.union(catalog.selectFrom('installation').select('id as owner_id')).execute();
  const known = new Set(owners.map(({ owner_id }) => owner_id));
  const unknown = new Set<string>();
  const adopted = await mapLimited(keys, MANIFESTS_AT_ONCE, async (key) => {
    const [folder, ownerId = ''] = key.split('/');
    if (!known.has(ownerId)) {
      unknown.add(`${folder}/${ownerId}`);
      return [];
    }
    try {
      const { files, ...manifest } = await readManifest(store, key);
      const row = { ...manifest, ...store.place, status: 'completed' as const, files: JSON.stringify(files) };
      await catalog
        .insertInto('backups')
        .values(row)
        .onConflict((conflict) => conflict.column('id').doUpdateSet(row))
        .execute();
      return [manifest.id];
    } catch (error) {
      if (!(error instanceof DamagedBackup)) throw error;
      report.loses(`${key}: ${error.message}`, 'it is passed over');
      return [];
    }
  });
  for (const folder of unknown) report.note(`${folder} in the store is unknown to this catalog, and is left as it is.`);
  return adopted.flat();
}
