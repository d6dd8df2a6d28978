/** The clusters that a node runs when it is given no PostgreSQL: one for the catalog, and the first shared server. */
import { join } from 'node:path';
import type { ServerLogin } from '../../shared/catalog/server-address.js';
import type { Config } from '../../shared/config/config.js';
import { SetupError } from '../../shared/errors.js';
import { readIfPresent, readOrCreate, replaceFile } from '../../shared/files.js';
import type { Home } from '../../shared/home.js';
import type { Log } from '../../shared/log.js';
import { randomHex } from '../../shared/secrets/tokens.js';
import { Cluster, type ClusterSettings } from '../engines/postgres/servers/cluster.js';
import { CATALOG_CLUSTER_NAME } from '../engines/postgres/servers/inspect.js';
import { CLUSTER_ADDRESS, CLUSTER_SUPERUSER, type ClusterHost, openClusterHost } from '../servers/cluster-host.js';

const WATCH_EVERY_MS = 1_000;

const CATALOG_SETTINGS: ClusterSettings = {
  cluster_name: CATALOG_CLUSTER_NAME,
  shared_buffers: '32MB',
  wal_level: 'replica',
  min_wal_size: '32MB',
  max_wal_size: '256MB',
  max_logical_replication_workers: 0,
  max_worker_processes: 4,
};

interface ClusterRecord {
  password: string;
  /** Set once the cluster has run, and so may hold data. */
  port?: number;
}

/** Without `catalog`, the shared server holds the catalog too. */
interface EmbeddedRecord extends ClusterRecord {
  catalog?: ClusterRecord;
}

export interface Embedded {
  /** The first shared server, if it is apart from the catalog. */
  shared?: ServerLogin | 'down';
  folder: string;
  stop(): Promise<void>;
}

interface Running {
  login: ServerLogin;
  stop(): Promise<void>;
}

export async function startEmbedded(config: Config, home: Home, log: Log): Promise<Embedded> {
  const path = recordPath(config);
  const saved = await readOrCreate(path, () =>
    JSON.stringify({ password: randomHex(24), catalog: home.catalogApart ? { password: randomHex(24) } : undefined }),
  );
  const record: EmbeddedRecord = JSON.parse(saved);
  const host = await openClusterHost(config, home.id);
  const starts = [run(host, 'shared', record, {}, log)];
  if (record.catalog) {
    starts.unshift(run(host, 'catalog', record.catalog, CATALOG_SETTINGS, log));
  }
  const [catalog, shared] = await Promise.allSettled(starts);
  const stop = async (): Promise<void> => {
    await Promise.all([catalog, shared].map((start) => start?.status === 'fulfilled' && start.value.stop()));
  };
  try {
    if (JSON.stringify(record) !== saved) await replaceFile(path, JSON.stringify(record));
    if (catalog?.status !== 'fulfilled') throw catalog?.reason;
    if (shared?.status === 'rejected') {
      if (!record.port) throw shared.reason;
      // Other servers' tenants can be served, and this one's can be evacuated only by a node that runs.
      log.error({ err: shared.reason }, 'the first shared server is down');
    }
    const sharedLogin = shared && (shared.status === 'fulfilled' ? shared.value.login : 'down');
    return { shared: sharedLogin, folder: host.folder, stop };
  } catch (error) {
    await stop();
    throw error;
  }
}

/** Makes the cluster unless it has run before, starts it, notes its port in `record`, and starts it again if it dies. */
async function run(
  host: ClusterHost,
  name: string,
  record: ClusterRecord,
  settings: ClusterSettings,
  log: Log,
): Promise<Running> {
  const cluster = new Cluster(host, name);
  if (record.port && !cluster.exists) {
    throw new SetupError(
      `The embedded cluster is missing from ${cluster.folder}; put it back, or use a new data directory.`,
    );
  }
  await cluster.create(record.password);
  const port = await cluster.start(record.port, settings);
  record.port = port;

  let revival: Promise<unknown> | undefined;
  const watch = setInterval(() => {
    revival ??= cluster
      .start(port, settings, { onlyThere: true })
      .catch((error: unknown) => log.error({ err: error, cluster: name }, 'an embedded cluster is down'))
      .finally(() => {
        revival = undefined;
      });
  }, WATCH_EVERY_MS);
  const stop = async (): Promise<void> => {
    clearInterval(watch);
    await revival;
    await cluster.stop();
  };
  return { login: embeddedLogin(record.password, port), stop };
}

/** The catalog's embedded cluster, which this or another process runs from the same data directory. */
export async function findEmbeddedCatalog(config: Config): Promise<ServerLogin> {
  const record: EmbeddedRecord = JSON.parse((await readIfPresent(recordPath(config))) ?? '{}');
  const { password, port } = record.catalog ?? record;
  if (port) return embeddedLogin(password, port);
  throw new SetupError('There is no catalog to join; set TENANTRY_DATABASE_URL, or start `tenantry admin` here first.');
}

function recordPath(config: Config): string {
  return join(config.dataDir, 'embedded.json');
}

function embeddedLogin(password: string, port: number): ServerLogin {
  const address = { host: CLUSTER_ADDRESS, port, sslmode: 'disable' } as const;
  return { address, user: CLUSTER_SUPERUSER, password, database: 'postgres' };
}
