import pg from 'pg';
import { Cluster } from '../../admin/engines/postgres/servers/cluster.js';
import { CLUSTER_SUPERUSER, openClusterHost } from '../../admin/servers/cluster-host.js';
import { readConfig } from '../../shared/config/config.js';
import { randomHex } from '../../shared/secrets/tokens.js';
import { reservePort, scratchFolder } from './scratch.js';

/** A connected `pg` client. It accepts any certificate; the tests of TLS make their own. */
export async function connect(url: string, options: pg.ClientConfig = {}) {
  const { hostname, port, username, password, pathname, searchParams } = new URL(url);
  const client = new pg.Client({
    host: hostname === 'localhost' ? '127.0.0.1' : hostname,
    port: Number(port),
    user: decodeURIComponent(username),
    password: decodeURIComponent(password),
    database: decodeURIComponent(pathname.slice(1)),
    ssl: (searchParams.get('sslmode') ?? 'disable') !== 'disable' && { rejectUnauthorized: false },
    ...options,
  });
  client.on('error', () => {});
  await client.connect();
  return client;
}

/** The rows of the last statement, on a connection of its own. */
export async function query(url: string, text: string, values?: unknown[]): Promise<any[]> {
  const client = await connect(url);
  try {
    return [await client.query(text, values)].flat().at(-1)!.rows;
  } finally {
    await client.end();
  }
}

/** The same URL with other parts: `withParts(url, { password: 'wrong', pathname: 'other' })`. */
export function withParts(url: string, parts: Partial<URL>) {
  return Object.assign(new URL(url), parts).href;
}

/** A plain PostgreSQL server with a superuser URL. It is gone when the process exits. */
export async function startPostgres(
  settings: Record<string, string | number> = {},
  { onDisk = false, pgBin = process.env.TENANTRY_PG_BIN } = {},
) {
  const config = readConfig({
    TENANTRY_DATA_DIR: scratchFolder({ onDisk }),
    TENANTRY_PG_BIN: pgBin,
  });
  const cluster = new Cluster(await openClusterHost(config, randomHex(8)), 'plain');
  const password = randomHex(12);
  await cluster.create(password);
  const port = await cluster.start(await reservePort(), settings);
  return {
    url: `postgresql://${CLUSTER_SUPERUSER}:${password}@127.0.0.1:${port}/postgres`,
    port,
    cluster,
    start: () => cluster.start(port, settings),
    stop: (mode: 'fast' | 'immediate' = 'fast') => cluster.stop(mode),
  };
}
