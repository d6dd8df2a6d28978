/** Writes one backup: the dumps of all its owner's databases, then the manifest, then the row that lists it. */
import { sql, type UpdateQueryBuilder, type UpdateResult } from 'kysely';
import type { Catalog, Tables } from '../../../shared/catalog/catalog.js';
import type { Backup, BackupFile } from '../../../shared/catalog/tables/backups.js';
import { mapLimited } from '../../../shared/concurrency.js';
import { backupFolder, dumpKey } from '../../backup-store/layout.js';
import { writeManifest } from '../../backup-store/manifest.js';
import { discardFiles } from '../../backup-store/purge.js';
import { isSamePlace, openStore, type Store } from '../../backup-store/store.js';
import { collectChanges } from '../../blueprints/capture/collect.js';
import { locateCatalog } from '../../catalog-server/first-server.js';
import { dumpDatabase, dumpLogin } from '../../engines/postgres/dumps/dump.js';
import { type Bytes, programsFrom } from '../../engines/postgres/servers/client-program.js';
import { databaseOfRoute } from '../../servers/store.js';
import type { Services } from '../../services.js';
import { databasesOfTenant } from '../../tenants/store.js';

const DUMPS_AT_ONCE = 3;
const COMPRESSED = '--compress=1';

/** One database to dump, and what the manifest says of it. */
interface Part {
  name: string;
  facts: Omit<BackupFile, 'key' | 'size_bytes' | 'sha256'>;
  databaseId?: string;
  dump(): Bytes;
}

/** Safe to repeat. A failure leaves the row `running`, with any files that were finished. */
export async function takeBackup(services: Services, backup: Backup): Promise<void> {
  const { catalog } = services;
  const store = await openStore(services);
  const taken_at = await claim(catalog, backup, store);
  if (!taken_at) return;
  if (backup.location) await store.removeFolder(backupFolder(backup));
  try {
    const parts = await partsOf(services, backup);
    const files = await mapLimited(parts, DUMPS_AT_ONCE, async ({ name, facts, dump }) => {
      const key = dumpKey(backup, name);
      return { key, ...facts, ...(await store.write(key, dump())) };
    });
    await requireUnchanged(catalog, parts);
    const { id, kind, owner_id, type, created_at } = backup;
    await writeManifest(store, { id, kind, owner_id, type, created_at, taken_at, files });
    await running(catalog, backup)
      .set({ status: 'completed', files: JSON.stringify(files) })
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

async function partsOf(services: Services, { kind, owner_id }: Backup): Promise<Part[]> {
  const { catalog } = services;
  if (kind === 'catalog') return [await catalogPart(services)];
  if (kind === 'tenant') {
    return mapLimited(await databasesOfTenant(catalog, owner_id), 1, ({ route_id, blueprint, version }) =>
      routePart(services, blueprint, { route_id, blueprint, version }),
    );
  }
  const route = await catalog
    .selectFrom('routes')
    .select('id')
    .where('owner_id', '=', owner_id)
    .executeTakeFirstOrThrow();
  const position = kind === 'workspace' ? await collectedPosition(services, owner_id) : undefined;
  return [await routePart(services, kind, { route_id: route.id, position })];
}

async function routePart(services: Services, name: string, facts: Part['facts'] & { route_id: string }): Promise<Part> {
  const database = await databaseOfRoute(services.catalog, facts.route_id);
  return {
    name,
    facts: { ...facts, family: database.family },
    databaseId: database.id,
    dump: () => dumpDatabase(services, database, { extraArgs: [COMPRESSED] }),
  };
}

/** A workspace's log of changes is not in its dump, so it goes to the catalog first. */
async function collectedPosition(services: Services, id: string): Promise<number | undefined> {
  const { catalog } = services;
  const { mode } = await catalog.selectFrom('workspaces').select('mode').where('id', '=', id).executeTakeFirstOrThrow();
  if (mode !== 'tenant') return undefined;
  await collectChanges(services, { id });
  const changes = catalog.selectFrom('workspace_changes').where('workspace_id', '=', id);
  return (await changes.select((eb) => eb.fn.max('position').as('last')).executeTakeFirstOrThrow()).last ?? 0;
}

async function catalogPart(services: Services): Promise<Part> {
  const { login, major } = await locateCatalog(services);
  const programs = programsFrom(services, major);
  // Query logs are most of its size, and not needed to serve.
  const extraArgs = [COMPRESSED, '--exclude-table-data=query_logs'];
  return { name: 'catalog', facts: {}, dump: () => dumpLogin(services, programs, login, { extraArgs }) };
}

/** Else a backup could mix a tenant's databases from before and after a rollback. */
async function requireUnchanged(catalog: Catalog, parts: Part[]): Promise<void> {
  for (const { facts, databaseId } of parts) {
    if (facts.route_id && (await databaseOfRoute(catalog, facts.route_id)).id !== databaseId) {
      throw new Error('The database was replaced while it was being backed up.');
    }
  }
}
