import { join } from 'node:path';
import type { Config } from '../../shared/config/config.js';
import { SetupError } from '../../shared/errors.js';
import { readIfPresent, readOrCreate, replaceFile } from '../../shared/files.js';
import type { Log } from '../../shared/log.js';
import { randomHex } from '../../shared/secrets/tokens.js';
import { CLUSTER_ADDRESS, CLUSTER_SUPERUSER, Cluster } from './cluster.js';
import { openClusterHost } from './cluster-host.js';
import type { ServerLogin } from './server-url.js';

const WATCH_EVERY_MS = 1_000;

interface EmbeddedRecord {
  password: string;
  /** Set once the cluster has run, and so may hold data. */
  port?: number;
}

export interface EmbeddedServer {
  login: ServerLogin;
  folder: string;
  stop(): Promise<void>;
}

/** Runs the cluster that holds the catalog and is the first shared server, and starts it again if it dies. */
export async function startEmbedded(config: Config, homeId: string, log: Log): Promise<EmbeddedServer> {
  const path = recordPath(config);
  const record: EmbeddedRecord = JSON.parse(
    await readOrCreate(path, () => JSON.stringify({ password: randomHex(24) })),
  );
  const cluster = new Cluster(await openClusterHost(config, homeId), 'shared');
  if (record.port && !cluster.exists) {
    throw new SetupError(
      `The embedded cluster is missing from ${cluster.folder}; put it back, or use a new data directory.`,
    );
  }
  await cluster.create(record.password);
  const port = await cluster.start(record.port);
  if (port !== record.port) await replaceFile(path, JSON.stringify({ ...record, port }));

  let revival: Promise<unknown> | undefined;
  const watch = setInterval(() => {
    revival ??= cluster
      .start(port)
      .catch((error: unknown) => log.error({ err: error }, 'the embedded cluster is down'))
      .finally(() => {
        revival = undefined;
      });
  }, WATCH_EVERY_MS);
  const stop = async (): Promise<void> => {
    clearInterval(watch);
    await revival;
    await cluster.stop();
  };
  return { login: embeddedLogin(record.password, port), folder: cluster.folder, stop };
}

/** The embedded cluster that another process runs from the same data directory. */
export async function findEmbedded(config: Config): Promise<ServerLogin> {
  const { password, port }: EmbeddedRecord = JSON.parse((await readIfPresent(recordPath(config))) ?? '{}');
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
