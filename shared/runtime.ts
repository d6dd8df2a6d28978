import { type Catalog, type CatalogConnection, openCatalog } from './catalog/catalog.js';
import { ChangeFeed } from './catalog/changes.js';
import { followPrimary } from './catalog/find-primary.js';
import type { Config } from './config/config.js';
import { followKeyring } from './follow-keyring.js';
import type { Log } from './log.js';
import { Metrics } from './metrics.js';
import { randomHex } from './secrets/tokens.js';
import { Vault } from './secrets/vault.js';

/** The `application_name` of this process's own connections, by which other nodes end them if it freezes. */
export const PROCESS_NAME = `tenantry:${randomHex(6)}`;

/** All that a process needs to join an installation. It holds secrets: hand it to a worker by IPC only. */
export interface RuntimeSeed {
  config: Config;
  masterKey: string;
  /** Names this node's data directory. */
  homeId: string;
  catalogConnection: CatalogConnection;
}

/** What both planes stand on. */
export interface Runtime extends Omit<RuntimeSeed, 'masterKey'> {
  log: Log;
  vault: Vault;
  catalog: Catalog;
  changes: ChangeFeed;
  metrics: Metrics;
  stopFollowing(): void;
}

export async function openRuntime({ masterKey, ...seed }: RuntimeSeed, log: Log): Promise<Runtime> {
  const catalogConnection = { ...seed.catalogConnection, application_name: PROCESS_NAME };
  const changes = new ChangeFeed(catalogConnection, log);
  await changes.start();
  const [catalog, vault] = [openCatalog(catalogConnection), new Vault(masterKey)];
  const stopFollowing = followPrimary(catalogConnection, ({ host, port }) =>
    log.warn({ host, port }, 'the catalog has a new primary'),
  );
  const runtime = { ...seed, catalogConnection, log, vault, catalog, changes, metrics: new Metrics(), stopFollowing };
  await followKeyring(runtime, PROCESS_NAME).catch(async (error: unknown) => {
    await closeRuntime(runtime);
    throw error;
  });
  return runtime;
}

export async function closeRuntime(runtime: Runtime): Promise<void> {
  runtime.stopFollowing();
  runtime.changes.stop();
  await runtime.catalog.destroy();
}
