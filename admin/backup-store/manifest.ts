/** A backup's own description. It is written last, and lets `tenantry restore` find what the catalog's dump lacks. */
import { Readable } from 'node:stream';
import { json } from 'node:stream/consumers';
import type { Backup } from '../../shared/catalog/tables/backups.js';
import { writtenByNewer } from './encryption.js';
import { manifestKey } from './layout.js';
import type { Store } from './store.js';

const FORMAT = 1;

export type Manifest = Pick<Backup, 'id' | 'kind' | 'owner_id' | 'type' | 'files' | 'created_at'> & { taken_at: Date };

export async function writeManifest(store: Store, manifest: Manifest): Promise<void> {
  await store.write(manifestKey(manifest), Readable.from(Buffer.from(JSON.stringify({ format: FORMAT, ...manifest }))));
}

export async function readManifest(store: Store, key: string): Promise<Manifest> {
  const { format, ...manifest } = (await json(store.read(key))) as Manifest & { format: number };
  if (format > FORMAT) throw writtenByNewer();
  return { ...manifest, created_at: new Date(manifest.created_at), taken_at: new Date(manifest.taken_at) };
}
