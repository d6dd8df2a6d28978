/** Where things are in a backup store. Folders go by ids, so that a name used again inherits nothing. */
import type { Backup, WalArchive } from '../../shared/catalog/tables/backups.js';

export const FOLDERS = { tenant: 'tenants', workspace: 'workspaces', branch: 'branches', catalog: 'catalog' } as const;
const MANIFEST = 'manifest';

type Named = Pick<Backup, 'id' | 'kind' | 'owner_id' | 'created_at'>;

export function ownerFolder(kind: Backup['kind'], ownerId: string): string {
  return `${FOLDERS[kind]}/${ownerId}`;
}

/** One owner's folders sort by time. */
export function backupFolder({ id, kind, owner_id, created_at }: Named): string {
  return `${ownerFolder(kind, owner_id)}/${created_at.toISOString().replace(/[-:.]/g, '')}-${id.slice(0, 8)}`;
}

export function dumpKey(backup: Named, name: string): string {
  return `${backupFolder(backup)}/${name}.dump`;
}

export function manifestKey(backup: Named): string {
  return `${backupFolder(backup)}/${MANIFEST}`;
}

export function isManifestKey(key: string): boolean {
  return key.endsWith(`/${MANIFEST}`);
}

export function archiveFolder({ id, tenant_id }: Pick<WalArchive, 'id' | 'tenant_id'>): string {
  return `${ownerFolder('tenant', tenant_id)}/archive-${id}`;
}

export function archiveKey(archive: Pick<WalArchive, 'id' | 'tenant_id'>, file: string): string {
  return `${archiveFolder(archive)}/${file}`;
}
