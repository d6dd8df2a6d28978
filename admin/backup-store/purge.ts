/** Deleting from backup stores. A folder is first recorded as garbage, since its store or its node may be away. */
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Backup, WalArchive } from '../../shared/catalog/tables/backups.js';
import type { Services } from '../services.js';
import { archiveFolder, backupFolder, ownerFolder } from './layout.js';
import { openStore } from './store.js';

const GARBAGE_AT_ONCE = 1_000;

interface Garbage {
  owner_id: string;
  location: string | null;
  home_id: string | null;
  folder: string;
}

/** Deletes all backups and archives of a tenant, workspace or branch. Throws if a store is down; call it again. */
export async function deleteBackupsOf(services: Services, ownerId: string): Promise<void> {
  await forgetOwner(services.catalog, ownerId);
  await collectGarbage(services, ownerId);
}

export async function forgetOwner(catalog: Catalog, owner_id: string): Promise<void> {
  await catalog.transaction().execute(async (transaction) => {
    const backups = await transaction.deleteFrom('backups').where('owner_id', '=', owner_id).returningAll().execute();
    const archives = transaction.deleteFrom('wal_archives').where('tenant_id', '=', owner_id).returningAll();
    const things = [...backups, ...(await archives.execute()).map((row) => ({ ...row, kind: 'tenant' as const }))];
    const onePerPlace = new Map(things.map((thing) => [`${thing.home_id} ${thing.location}`, thing]));
    for (const { kind, location, home_id } of onePerPlace.values()) {
      await addGarbage(transaction, { owner_id, location, home_id, folder: ownerFolder(kind, owner_id) });
    }
  });
}

export function discardFiles(catalog: Catalog, backup: Backup): Promise<void> {
  return addGarbage(catalog, { ...backup, folder: backupFolder(backup) });
}

export function discardArchiveFiles(catalog: Catalog, archive: WalArchive): Promise<void> {
  return addGarbage(catalog, { ...archive, owner_id: archive.tenant_id, folder: archiveFolder(archive) });
}

export async function addGarbage(catalog: Catalog, { owner_id, location, home_id, folder }: Garbage): Promise<void> {
  if (location) await catalog.insertInto('backup_garbage').values({ owner_id, location, home_id, folder }).execute();
}

/** Deletes the garbage that this node can reach. One store that fails does not keep it from the others. */
export async function collectGarbage(services: Services, ownerId?: string): Promise<void> {
  const { catalog, homeId } = services;
  const garbage = await catalog
    .selectFrom('backup_garbage')
    .selectAll()
    .where((eb) => eb.or([eb('home_id', 'is', null), eb('home_id', '=', homeId)]))
    .$if(ownerId !== undefined, (query) => query.where('owner_id', '=', ownerId ?? ''))
    .orderBy((eb) => eb.fn('random'))
    .limit(GARBAGE_AT_ONCE)
    .execute();
  const failures = new Map<string, unknown>();
  for (const item of garbage) {
    if (failures.has(item.location)) continue;
    try {
      await (await openStore(services, item)).removeFolder(item.folder);
      await catalog.deleteFrom('backup_garbage').where('id', '=', item.id).execute();
    } catch (error) {
      failures.set(item.location, error);
    }
  }
  for (const failure of failures.values()) throw failure;
}
