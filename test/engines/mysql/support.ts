import { join } from 'node:path';
import mysql from 'mysql2/promise';
import { Mysqld } from '../../../admin/engines/mysql/servers/mysqld.js';
import { CLUSTER_SUPERUSER, openClusterHost } from '../../../admin/servers/cluster-host.js';
import { readConfig } from '../../../shared/config/config.js';
import { type Login, loginName, loginPassword } from '../../../shared/engines/mysql/roles.js';
import { randomHex } from '../../../shared/secrets/tokens.js';
import { Vault } from '../../../shared/secrets/vault.js';
import { withParts } from '../../support/postgres.js';
import { reservePort, scratchFolder } from '../../support/scratch.js';
import type { TenantryNode } from '../../support/tenantry.js';

/** The test runner gives every node of this tier MySQL's programs. */
export { startTenantry as startNode } from '../../support/tenantry.js';

export const mysqlProgram = (name: string) => join(process.env.TENANTRY_MYSQL_BIN!, name);

/** A connected mysql2 client, over TLS with any certificate. */
export async function connect(url: string, options: mysql.ConnectionOptions = {}) {
  const { hostname, port, username, password, pathname } = new URL(url);
  const connection = await mysql.createConnection({
    host: hostname === 'localhost' ? '127.0.0.1' : hostname,
    port: Number(port),
    user: decodeURIComponent(username),
    password: decodeURIComponent(password),
    database: decodeURIComponent(pathname.slice(1)) || undefined,
    ssl: { rejectUnauthorized: false },
    ...options,
  });
  return connection.on('error', () => {});
}

/** The rows of the last statement, on a connection of its own. */
export async function query(url: string, text: string, values?: unknown[]): Promise<any[]> {
  const connection = await connect(url, { multipleStatements: true });
  try {
    const [result, fields]: any[] = await connection.query(text, values);
    const several = fields?.some((one: unknown) => one === undefined || Array.isArray(one));
    return several ? result.at(-1) : result;
  } finally {
    await connection.end();
  }
}

/** A plain MySQL server with a superuser URL. It is gone when the process exits. */
export async function startMysql(settings: Record<string, string | number> = {}, { onDisk = false } = {}) {
  const config = readConfig({
    TENANTRY_DATA_DIR: scratchFolder({ onDisk }),
    TENANTRY_MYSQL_BIN: process.env.TENANTRY_MYSQL_BIN,
  });
  const mysqld = new Mysqld(await openClusterHost(config, randomHex(8)), 'plain');
  const password = randomHex(12);
  await mysqld.create(password);
  const port = await mysqld.start(await reservePort(), settings);
  return {
    url: `mysql://${CLUSTER_SUPERUSER}:${password}@127.0.0.1:${port}`,
    port,
    mysqld,
    start: () => mysqld.start(port, settings),
    stop: (mode: 'fast' | 'immediate' = 'fast') => mysqld.stop(mode),
  };
}

/** A URL that goes past the proxy, to the physical database behind a connection string. */
export async function physicalUrl(
  node: TenantryNode,
  connectionString: string,
  login: Login | 'superuser' = 'superuser',
) {
  const url = (await node.physicalUrl(connectionString)).replace(/^\w+/, 'mysql');
  if (login === 'superuser') return url;
  const { username, pathname } = new URL(connectionString);
  const [{ name, sealed_secret }] = await node.catalog(
    'SELECT d.* FROM routes r JOIN databases d ON d.id = r.database_id WHERE project_id = $1 AND r.name = $2',
    [username, pathname.slice(1)],
  );
  const secret = new Vault(node.env.TENANTRY_MASTER_KEY!).decrypt(sealed_secret);
  return withParts(url, { username: loginName(name, login), password: loginPassword(secret, login) });
}
