import type { Catalog } from '../../../shared/catalog/catalog.js';
import type { PlacedDatabase } from '../../../shared/catalog/tables/core.js';
import type { Bytes } from '../../engine/dumps.js';
import { engineOf } from '../../engine.js';
import { createDatabase, discardDatabase } from '../../servers/databases.js';
import type { Services } from '../../services.js';
import type { Swap } from '../../tenants/switch.js';

/** Only a bound on the longest restore: whatever fails is discarded at once. */
export const KEEP_FOR = '7 days';

/** The databases that are to take the place of a tenant's. The replaced ones are dropped unless kept for an undo. */
export interface RestorePlan {
  swaps: Swap[];
  warnings?: string[];
  whileFenced?(): Promise<void>;
  commit?(transaction: Catalog): Promise<void>;
}

export interface Destination extends Pick<PlacedDatabase, 'server' | 'kind' | 'family' | 'owner_id'> {
  /** Absent while another database on that server stands behind the route. */
  routeName?: string;
}

export interface Restored {
  database: PlacedDatabase;
  /** What did not come back as it was. */
  warnings: string[];
}

/** A new database with a dump's content, on the server of the one that it is to replace. */
export async function restoreBeside(
  services: Services,
  { server, kind, family, owner_id, routeName }: Destination,
  dump: () => Bytes,
): Promise<Restored> {
  const wanted = { server, kind, family, ownerId: owner_id, name: routeName, keepFor: KEEP_FOR };
  const database = await createDatabase(services, { ...wanted, content: 'for-restore' });
  try {
    return { database, warnings: await engineOf(server).dumps.restore(services, database, dump()) };
  } catch (error) {
    await discardDatabase(services.catalog, database.id);
    throw error;
  }
}
