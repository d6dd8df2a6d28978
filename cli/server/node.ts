import { startEmbedded } from '../../admin/catalog-server/embedded.js';
import { findCatalogServer, prepareCatalog } from '../../admin/catalog-server/prepare.js';
import { openCertificates } from '../../certs/index.js';
import { startProxy } from '../../proxy/index.js';
import { openStatusPort } from '../../proxy/status-port.js';
import { isUnreachable } from '../../shared/catalog/errors.js';
import type { Config } from '../../shared/config/config.js';
import { openHome } from '../../shared/home.js';
import { createLog, type Log } from '../../shared/log.js';
import { closeRuntime, openRuntime } from '../../shared/runtime.js';
import type { Mode } from './banner.js';
import { banner } from './banner.js';
import { lockDataDir } from './lock.js';
import { Shutdown } from './shutdown.js';

/** Runs a node until it is told to stop, and then ends the process. */
export async function runNode(mode: Mode, config: Config, options: { demo: boolean }): Promise<void> {
  const log = await createLog(config);
  const shutdown = new Shutdown(log);
  catchStrays(log);
  try {
    console.log(await start(mode, config, options, log, shutdown));
    await shutdown.requested;
    log.info('stopping');
  } finally {
    await shutdown.run();
  }
  process.exit(0);
}

/** One stray promise is no reason to drop every client. The job queue leaves some, and traces, when the catalog goes. */
function catchStrays(log: Log): void {
  const note = (error: unknown): void =>
    log[isUnreachable(error) ? 'debug' : 'error']({ err: error }, 'unhandled error');
  process.on('unhandledRejection', note);
  console.trace = note;
}

async function start(
  mode: Mode,
  config: Config,
  options: { demo: boolean },
  log: Log,
  shutdown: Shutdown,
): Promise<string> {
  const home = await openHome(config);
  if (mode !== 'proxy') await lockDataDir(config.dataDir, 'admin');
  if (mode !== 'admin') await lockDataDir(config.dataDir, 'proxy');

  const embedded = config.databaseUrl || mode === 'proxy' ? undefined : await startEmbedded(config, home, log);
  if (embedded) shutdown.add(embedded.stop);
  const catalogConnection = await prepareCatalog(config, home, await findCatalogServer(config), embedded?.shared);
  const runtime = await openRuntime({ config, masterKey: home.masterKey, homeId: home.id, catalogConnection }, log);
  shutdown.add(() => closeRuntime(runtime));
  const certificates = await openCertificates(runtime);
  shutdown.add(() => certificates.close());

  const proxy = await startProxy(runtime, { certificates, listen: mode !== 'admin' });
  let proxyStopped: Promise<void> | undefined;
  const stopProxy = (): Promise<void> => (proxyStopped ??= proxy.stop());
  shutdown.add(stopProxy);
  if (config.statusPort) shutdown.add(await openStatusPort(runtime, certificates, home.operatorToken));
  let demo: string[] | undefined;
  if (mode !== 'proxy') {
    const { startAdmin } = await import('../../admin/index.js');
    const { operatorToken } = home;
    const admin = await startAdmin(runtime, { gateway: proxy.gateway, certificates, operatorToken }, shutdown.add);
    // Clients' transactions must end before the admin plane stops the local clusters that they run on.
    shutdown.add(stopProxy);
    // Before the port opens, so that whoever waits for /ready finds the sample there.
    if (options.demo) demo = await (await import('./demo.js')).prepareDemo(admin);
    shutdown.add(await admin.listen());
  }
  return banner(mode, config, { certificates, clusterFolder: embedded?.folder, demo });
}
