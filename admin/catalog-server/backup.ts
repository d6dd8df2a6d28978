/** The catalog's own backup: its dump, and the first step of `tenantry restore`, when there is no catalog yet. */

import type pg from 'pg';
import { connectClient } from '../../shared/catalog/catalog.js';
import type { ServerLogin } from '../../shared/catalog/server-address.js';
import { POSTGRES } from '../../shared/engines/postgres/descriptor.js';
import { SetupError } from '../../shared/errors.js';
import { FOLDERS, isManifestKey } from '../backup-store/layout.js';
import { type Manifest, readManifest } from '../backup-store/manifest.js';
import { DamagedBackup } from '../backup-store/object-store.js';
import type { Store } from '../backup-store/store.js';
import type { Part } from '../backup-store/write.js';
import type { Bytes } from '../engine/dumps.js';
import { openArchive } from '../engines/postgres/dumps/archive.js';
import { COMPRESSED, dumpLogin, runRestore } from '../engines/postgres/dumps/dump.js';
import { programsFrom, runProgram } from '../engines/postgres/servers/client-program.js';
import { inspectServer } from '../engines/postgres/servers/inspect.js';
import { clientConfig } from '../engines/postgres/servers/server-url.js';
import { LOG_IN_ONLY } from '../engines/postgres/servers/try-programs.js';
import { type ProgramContext, ProgramFailure } from '../servers/program.js';
import type { Services } from '../services.js';
import { catalogName, connectWhenUp, locateCatalog } from './prepare.js';

export async function catalogPart(services: Services): Promise<Part> {
  const { login, major } = await locateCatalog(services);
  const programs = programsFrom(services, major);
  // Query logs are most of its size, and not needed to serve.
  const extraArgs = [COMPRESSED, '--exclude-table-data=query_logs'];
  const dump = (): Bytes => dumpLogin(services, programs, login, { extraArgs });
  return { name: 'catalog', engine: POSTGRES.name, facts: {}, dump };
}

/** Throws unless this node could dump the catalog. */
export async function tryCatalogDump(services: Services): Promise<void> {
  const { login, major } = await locateCatalog(services);
  await runProgram(services, { programs: programsFrom(services, major), name: 'pg_dump', args: LOG_IN_ONLY, login });
}

/** The newest backup of the catalog, or the newest under `folder`. */
export async function findCatalogBackup(store: Store, folder: string = FOLDERS.catalog): Promise<Manifest> {
  const keys = (await store.list(FOLDERS.catalog)).filter((key) => isManifestKey(key) && key.startsWith(folder));
  if (keys.length === 0) {
    throw new SetupError(
      `The backup store has no backup under ${folder}; set TENANTRY_BACKUP_STORE, or copy the backups into the data directory's folder "backups".`,
    );
  }
  const newestOfEach = new Map(keys.sort().map((key) => [key.split('/', 2).join('/'), key]));
  const [key = '', ofAnother] = newestOfEach.values();
  if (ofAnother) {
    const choices = [...newestOfEach.values()].map((newest) => `\n  --catalog ${folderOf(newest)}`);
    throw new SetupError(`The backup store holds several installations; choose one:${choices.join('')}`);
  }
  try {
    const manifest = await readManifest(store, key);
    for (const file of manifest.files) for await (const _verified of store.read(file.key, file.sha256));
    return manifest;
  } catch (error) {
    if (!(error instanceof DamagedBackup)) throw error;
    const earlier = keys.at(-2);
    const wayOut = earlier ? ` For the one before it, add --catalog ${folderOf(earlier)}` : '';
    throw new SetupError(`${folderOf(key)}: ${error.message}${wayOut}`);
  }
}

/** The catalog appears whole or not at all. Resolves to false if an earlier run has loaded it. */
export async function loadCatalog(
  context: ProgramContext,
  login: ServerLogin,
  store: Store,
  backup: Manifest,
): Promise<boolean> {
  const name = catalogName(login.database);
  const maintenance = await connectWhenUp(login);
  try {
    await maintenance.query("SELECT pg_advisory_lock(hashtext('tenantry start-up'))");
    if ((await maintenance.query('SELECT FROM pg_database WHERE datname = $1', [name])).rowCount) {
      await requireUnfinished({ ...login, database: name });
      return false;
    }
    const draft = { ...login, database: `${name}_draft` };
    await maintenance.query(`DROP DATABASE IF EXISTS ${draft.database} WITH (FORCE)`);
    await maintenance.query(`CREATE DATABASE ${draft.database} TEMPLATE template0 ENCODING 'UTF8'`);
    await maintenance.query(`REVOKE ALL ON DATABASE ${draft.database} FROM PUBLIC`);
    const { major } = await inspectServer(maintenance);
    for (const { key, sha256 } of backup.files) {
      const archive = await openArchive(context, store.read(key, sha256));
      const call = archive.restoreCall([`--dbname=${draft.database}`, '--no-privileges'], archive.entries);
      await runRestore(context, { ...call, login: draft }, major).finally(archive.close);
    }
    await queryOnce(draft, 'INSERT INTO unfinished_restore DEFAULT VALUES');
    await maintenance.query(`ALTER DATABASE ${draft.database} RENAME TO ${name}`);
    return true;
  } catch (error) {
    throw error instanceof ProgramFailure ? new SetupError(error.message) : error;
  } finally {
    await maintenance.end();
  }
}

async function requireUnfinished(catalog: ServerLogin): Promise<void> {
  if ((await queryOnce(catalog, 'SELECT FROM unfinished_restore')).rowCount) return;
  throw new SetupError(
    'There is an installation here already, and it is left as it is; restore with a new TENANTRY_DATA_DIR, or a TENANTRY_DATABASE_URL that has no catalog.',
  );
}

async function queryOnce(login: ServerLogin, text: string): Promise<pg.QueryResult> {
  const client = await connectClient(clientConfig(login));
  return client.query(text).finally(() => client.end());
}

function folderOf(key: string): string {
  return key.slice(0, key.lastIndexOf('/'));
}
