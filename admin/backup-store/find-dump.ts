import type { Catalog } from '../../shared/catalog/catalog.js';
import type { BackupFile, Place } from '../../shared/catalog/tables/backups.js';
import { ApiError } from '../../shared/errors.js';
import { isUuid } from '../http/fields.js';

/** One database's part of a finished backup. */
export interface StoredDump extends BackupFile, Place {
  backup_id: string;
  owner_id: string;
  route_id: string;
}

/** The dump at a storage path, whoever's it is. */
export async function findDump(catalog: Catalog, storagePath: string): Promise<StoredDump | undefined> {
  const [, owner_id = ''] = storagePath.split('/');
  if (!isUuid(owner_id)) return undefined;
  const backups = catalog.selectFrom('backups').selectAll().where('owner_id', '=', owner_id);
  for (const { id, files, location, home_id } of await backups.where('status', '=', 'completed').execute()) {
    const file = files.find(({ key }) => key === storagePath);
    if (file?.route_id && location) {
      return { ...file, route_id: file.route_id, backup_id: id, owner_id, location, home_id };
    }
  }
  return undefined;
}

/** A dump is restored, and verified, by way of its route. */
export async function requireNotRemoved(catalog: Catalog, { route_id, blueprint }: BackupFile): Promise<void> {
  if (
    await catalog
      .selectFrom('routes')
      .select('id')
      .where('id', '=', route_id ?? null)
      .executeTakeFirst()
  )
    return;
  const message = `This is a backup of a database that has been removed; first give the tenant one of "${blueprint}" again.`;
  throw new ApiError('conflict', message, { reason: 'database_removed', blueprint });
}
