import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createConnection } from 'node:net';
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
import { until } from '../../support/wait.js';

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

/** A server that is left as it starts, with whatever is changed in its settings. */
export class BareMongod extends Mongod {
  change = (_settings: any): unknown => undefined;

  protected override async prepare(port: number) {
    const launch = await super.prepare(port);
    const file = join(this.folder, 'mongod.conf');
    const settings = JSON.parse(readFileSync(file, 'utf8').replace(/^#.*/, ''));
    this.change(settings);
    writeFileSync(file, JSON.stringify(settings));
    return launch;
  }

  protected override isReady(port: number) {
    const socket = createConnection(port, '127.0.0.1');
    return once(socket, 'connect').then(
      () => !!socket.destroy(),
      () => false,
    );
  }
}

/** A replica set of two, either of which can be its primary. `url` names only the first. */
export async function startReplicaSet(bin?: string) {
  const first = await startMongo({ bin });
  const second = new BareMongod(await scratchHost(bin), 'second');
  await second.create(first.password);
  const hosts = [first.port, await second.start(await reservePort())].map((port) => `127.0.0.1:${port}`);
  const setUrl = `mongodb://${CLUSTER_SUPERUSER}:${first.password}@${hosts}/admin`;
  await withDb(first.urlOf('admin'), async (admin) => {
    const { config } = await admin.command({ replSetGetConfig: 1 });
    const members = hosts.map((host, _id) => ({ _id, host }));
    const settings = { ...config.settings, heartbeatIntervalMillis: 200 };
    await admin.command({ replSetReconfig: { ...config, version: config.version + 1, members, settings } });
    await until(
      'the second member votes',
      async () => (await admin.command({ replSetGetStatus: 1 })).votingMembersCount === 2,
    );
  });
  const primary = (): Promise<string> => withDb(setUrl, async (admin) => (await admin.command({ hello: 1 })).me);
  return {
    url: first.url,
    hosts,
    primary,
    /** Resolves once the other member has taken over. */
    async failOver() {
      const before = await primary();
      await withDb(setUrl, (admin) => admin.command({ replSetStepDown: 11 }));
      await until('the other member is primary', async () => (await primary()) !== before);
    },
    stop: () => Promise.all([first.stop('immediate'), second.stop('immediate')]),
  };
}

/** A URL that goes past the proxy, to the physical database behind a connection string. */
export async function physicalUrl(
  node: TenantryNode,
  connectionString: string,
  login: Login | 'superuser' = 'superuser',
) {
  const { username, pathname } = new URL(connectionString);
  const [{ name, sealed_secret, ...server }] = await node.catalog(
    `SELECT d.name, sealed_secret, address, superuser, sealed_password FROM routes r
      JOIN databases d ON d.id = r.database_id JOIN servers s ON s.id = d.server_id WHERE project_id = $1 AND r.name = $2`,
    [username, pathname.slice(1)],
  );
  if (login === 'superuser') return superuserUrl(node, server, name);
  return `mongodb://${loginName(login)}:${loginPassword(decrypt(node, sealed_secret), login)}@${placeOf(server, name)}`;
}

/** For a row of `servers`. */
export function superuserUrl(node: TenantryNode, server: any, database: string) {
  return `mongodb://${server.superuser}:${decrypt(node, server.sealed_password)}@${placeOf(server, database)}&authSource=admin`;
}

const decrypt = (node: TenantryNode, sealed: string) => new Vault(node.env.TENANTRY_MASTER_KEY!).decrypt(sealed);
const placeOf = ({ address: { host, port, hosts } }: any, database: string) =>
  `${hosts ?? `${host}:${port}`}/${database}?directConnection=${!hosts}`;
