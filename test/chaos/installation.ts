import { statfsSync } from 'node:fs';
import { randomHex } from '../../shared/secrets/tokens.js';
import { startPostgres, withParts } from '../support/postgres.js';
import { scratchFolder } from '../support/scratch.js';
import { prepareTenantry, type TenantryNode } from '../support/tenantry.js';
import { layCable } from './cable.js';
import { POSTGRES } from './engines/postgres.js';
import { family } from './processes.js';

export type Installation = Awaited<ReturnType<typeof startInstallation>>;

const STORE_MB = 2048;

export function freeMegabytes(folder: string) {
  const { bavail, bsize } = statfsSync(folder);
  return Math.floor((bavail * bsize) / 2 ** 20);
}

async function startServer(region: string) {
  const postgres = await startPostgres();
  const cable = await layCable(postgres.port);
  return { ...postgres, region, cable, cabledUrl: withParts(postgres.url, { port: String(cable.port) }) };
}

/**
 * Two proxy nodes and two admin nodes, each with its own data directory, on three servers. The first has the catalog.
 * Other engines add their own.
 */
export async function startInstallation(settings: NodeJS.ProcessEnv = {}, engines = [POSTGRES]) {
  const servers = await Promise.all(['local', 'east', 'west'].map(startServer));
  const otherServers = [];
  for (const { database, startServers } of engines)
    for (const server of (await startServers?.()) ?? []) otherServers.push({ ...server, database });
  const folder = scratchFolder({ onDisk: true });
  const store = { folder, keepFreeMb: Math.max(freeMegabytes(folder) - STORE_MB, 0) };
  const env = {
    TENANTRY_DATABASE_URL: servers[0].cabledUrl,
    TENANTRY_MASTER_KEY: randomHex(32),
    TENANTRY_OPERATOR_TOKEN: randomHex(16),
    TENANTRY_BACKUP_STORE: `${folder}/backups`,
    TENANTRY_BACKUP_KEEP_FREE_MB: String(store.keepFreeMb),
    ...settings,
  };
  const two = (mode: 'proxy' | 'admin') =>
    Promise.all([1, 2].map(() => prepareTenantry({ mode, env, errorsExpected: true })));
  const [proxies, admins] = [await two('proxy'), await two('admin')];
  const nodes = [...proxies, ...admins];
  await Promise.all(nodes.map((node) => node.start()));
  for (const { cabledUrl, region } of servers.slice(1))
    await admins[0].operator.post('/servers', { url: cabledUrl, region, kind: 'shared' });
  for (const { url, region } of otherServers)
    await admins[0].operator.post('/servers', { url, region, kind: 'shared' });
  const account = await admins[0].signUp();
  const children = new Set<string>();
  return {
    engines,
    servers,
    otherServers,
    proxies,
    admins,
    store,
    account,
    /** Every process that a node was seen to have, so that none can be left over unnoticed. */
    children,
    /** The ids of the servers' processes that the nodes run themselves. */
    localServers: () => admins.flatMap(({ dataDir }) => engines.flatMap((engine) => engine.processesIn(dataDir))),
    async end(node: TenantryNode, signal: 'SIGTERM' | 'SIGKILL') {
      for (const { identity } of family(node.process.pid!)) children.add(identity);
      await node.stop(signal);
    },
    /** The account's API at one admin node. */
    at: (admin: TenantryNode) => admin.api.as(account.apiKey),
    /** A connection string that goes through one proxy node. */
    through: (proxy: TenantryNode, url: string) =>
      withParts(url, { port: String(engines.find(({ scheme }) => url.startsWith(`${scheme}:`))!.portOf(proxy)) }),
    stop: () => Promise.all(nodes.map((node) => node.stop())),
  };
}
