/** What `tenantry restore` and `tenantry decrypt-backup` do. Neither needs a running node. */
import { setMaxListeners } from 'node:events';
import { open, rm, writeFile } from 'node:fs/promises';
import { addOlderKeys } from '../../admin/backup-store/older-keys.js';
import { openStore, type Store } from '../../admin/backup-store/store.js';
import { restoreInstallation } from '../../admin/backups/installation/index.js';
import { Report } from '../../admin/backups/installation/report.js';
import { findCatalogBackup, loadCatalog } from '../../admin/catalog-server/backup.js';
import { startEmbedded } from '../../admin/catalog-server/embedded.js';
import { findCatalogServer, prepareCatalog } from '../../admin/catalog-server/prepare.js';
import '../../admin/engines/index.js';
import type { Config } from '../../shared/config/config.js';
import { codeOf, SetupError } from '../../shared/errors.js';
import type { Home } from '../../shared/home.js';
import { createLog } from '../../shared/log.js';
import { closeRuntime, openRuntime, PROCESS_NAME } from '../../shared/runtime.js';
import { Vault } from '../../shared/secrets/vault.js';
import { forOperator, openHomeWithKey } from './backup-tools.js';
import { lockDataDir } from './lock.js';
import { Shutdown } from './shutdown.js';

export async function runRestore(config: Config, options: { catalog?: string; acceptLosses?: boolean }): Promise<void> {
  const log = await createLog(config);
  const shutdown = new Shutdown(log);
  const stopping = new AbortController();
  setMaxListeners(0, stopping.signal);
  void shutdown.requested.then(() => stopping.abort(new SetupError('The restore was stopped; run it again to go on.')));
  const context = { config, signal: stopping.signal, applicationName: PROCESS_NAME };
  try {
    const { home, store } = await openBackups(config);
    await lockDataDir(config.dataDir, 'admin');
    const backup = await findCatalogBackup(store, options.catalog);
    const embedded = config.databaseUrl ? undefined : await startEmbedded(config, home, log);
    if (embedded) shutdown.add(embedded.stop);
    const login = await findCatalogServer(config);
    const loaded = await loadCatalog(context, login, store, backup);
    console.log(
      loaded ? `The catalog is restored as of ${backup.taken_at.toISOString()}.` : 'Going on with the restore.',
    );
    const catalogConnection = await prepareCatalog(config, home, login, embedded?.shared);
    const runtime = await openRuntime({ config, masterKey: home.masterKey, homeId: home.id, catalogConnection }, log);
    shutdown.add(() => closeRuntime(runtime));
    await restoreInstallation(runtime, context, store, new Report(console.log, options.acceptLosses === true));
    console.log('The installation is restored. Start it with `tenantry up`.');
  } catch (error) {
    throw forOperator(error);
  } finally {
    await shutdown.run();
  }
  process.exit(0);
}

export async function decryptBackup(config: Config, key: string, path: string): Promise<void> {
  const { store } = await openBackups(config);
  const file = await open(path, 'wx', 0o600).catch((error: unknown) => {
    throw new SetupError(`${path} cannot be created (${codeOf(error)}); name a new file in a folder you can write.`);
  });
  try {
    await writeFile(file, store.read(key));
  } catch (error) {
    await rm(path);
    throw forOperator(error);
  } finally {
    await file.close();
  }
}

async function openBackups(config: Config): Promise<{ home: Home; store: Store }> {
  const home = await openHomeWithKey(config);
  const context = { config, vault: new Vault(home.masterKey), homeId: home.id, checkpoint: () => {} };
  await addOlderKeys(context).catch((error: unknown) => {
    throw forOperator(error);
  });
  return { home: { ...home, olderKeys: context.vault.keyring.keys.slice(1) }, store: await openStore(context) };
}
