import { join } from 'node:path';
import { type Db, MongoClient, type MongoClientOptions } from 'mongodb';
import { Mongod, type MongodSettings } from '../../../admin/engines/mongodb/servers/mongod.js';
import { CLUSTER_SUPERUSER, openClusterHost } from '../../../admin/servers/cluster-host.js';
import { readConfig } from '../../../shared/config/config.js';
import { type Login, loginName, loginPassword } from '../../../shared/engines/mongodb/roles.js';
import { randomHex } from '../../../shared/secrets/tokens.js';
import { Vault } from '../../../shared/secrets/vault.js';
import { reservePort, scratchFolder } from '../../support/scratch.js';
import type { TenantryNode } from '../../support/tenantry.js';

/** The test runner gives every node of this tier MongoDB's programs. */
export { startTenantry as startNode } from '../../support/tenantry.js';

export const mongoProgram = (name: string) => join(process.env.TENANTRY_MONGODB_BIN!, name);

/** A connected client, which takes any certificate. */
export function connect(url: string, options: MongoClientOptions = {}) {
  const tls = url.includes('tls=true') && { tlsAllowInvalidCertificates: true };
  return new MongoClient(url, { serverSelectionTimeoutMS: 15_000, ...tls, ...options }).connect();
}

/** Lends the URL's database, on a client of its own. */
export async function withDb<Result>(url: string, work: (db: Db) => Promise<Result>, options?: MongoClientOptions) {
  const client = await connect(url, options);
  return work(client.db()).finally(() => client.close());
}

export function scratchHost(bin = process.env.TENANTRY_MONGODB_BIN) {
  return openClusterHost(readConfig({ TENANTRY_DATA_DIR: scratchFolder(), TENANTRY_MONGODB_BIN: bin }), randomHex(8));
}

/** A plain replica set of one, with a superuser URL. It is gone when the process exits. */
export async function startMongo({ bin, ...settings }: MongodSettings & { bin?: string } = {}) {
  const mongod = new Mongod(await scratchHost(bin), 'plain');
  const password = randomHex(12);
  await mongod.create(password);
  const port = await mongod.start(await reservePort(), settings);
  const urlOf = (database: string) =>
    `mongodb://${CLUSTER_SUPERUSER}:${password}@127.0.0.1:${port}/${database}?authSource=admin&directConnection=true`;
  return {
    url: urlOf(''),
    urlOf,
    port,
    password,
    mongod,
    start: () => mongod.start(port, settings),
    stop: (mode: 'fast' | 'immediate' = 'fast') => mongod.stop(mode),
  };
}

/** A URL that goes past the proxy, to the physical database behind a connection string. */
export async function physicalUrl(
  node: TenantryNode,
  connectionString: string,
  login: Login | 'superuser' = 'superuser',
) {
  const { username, pathname } = new URL(connectionString);
  const [{ name, sealed_secret, address, superuser, sealed_password }] = await node.catalog(
    `SELECT d.name, sealed_secret, address, superuser, sealed_password FROM routes r
      JOIN databases d ON d.id = r.database_id JOIN servers s ON s.id = d.server_id WHERE project_id = $1 AND r.name = $2`,
    [username, pathname.slice(1)],
  );
  const vault = new Vault(node.env.TENANTRY_MASTER_KEY!);
  const place = `${address.hosts ?? `${address.host}:${address.port}`}/${name}?directConnection=${!address.hosts}`;
  return login === 'superuser'
    ? `mongodb://${superuser}:${vault.decrypt(sealed_password)}@${place}&authSource=admin`
    : `mongodb://${loginName(login)}:${loginPassword(vault.decrypt(sealed_secret), login)}@${place}`;
}
