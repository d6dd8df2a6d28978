/** A backup's own description. It is written last, and lets `tenantry restore` find what the catalog's dump lacks. */

import { Readable } from 'node:stream';
import { json } from 'node:stream/consumers';
import type { Backup } from '../../shared/catalog/tables/backups.js';
import { DEFAULT_ENGINE } from '../../shared/engines/index.js';
import { writtenByNewer } from './encryption.js';
import { manifestKey } from './layout.js';
import type { Store } from './store.js';

/** Format 1 had no `engine`. */
const FORMAT = 2;

export type Manifest = Pick<Backup, 'id' | 'engine' | 'kind' | 'owner_id' | 'type' | 'files' | 'created_at'> & {
  taken_at: Date;
};

export async function writeManifest(store: Store, manifest: Manifest): Promise<void> {
  await store.write(manifestKey(manifest), Readable.from(Buffer.from(JSON.stringify({ format: FORMAT, ...manifest }))));
}

export async function readManifest(store: Store, key: string): Promise<Manifest> {
  const {
    format,
    engine = DEFAULT_ENGINE.name,
    ...manifest
  } = (await json(store.read(key))) as Manifest & { format: number };
  if (format > FORMAT) throw writtenByNewer();
  return { ...manifest, engine, created_at: new Date(manifest.created_at), taken_at: new Date(manifest.taken_at) };
}
