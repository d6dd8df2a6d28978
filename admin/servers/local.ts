/** Servers that are clusters on a node's own host. Only the node with their `home_id` touches them. */

import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Server } from '../../shared/catalog/tables/core.js';
import { KeyedSemaphore, mapLimited } from '../../shared/concurrency.js';
import { ApiError } from '../../shared/errors.js';
import { randomHex } from '../../shared/secrets/tokens.js';
import type { LocalServer } from '../engine/servers.js';
import { allEngines, engineOf } from '../engine.js';
import type { Sweep } from '../jobs/job.js';
import { nodeState, type Services } from '../services.js';

const CLUSTERS_AT_ONCE = 4;
const SUPERVISED: Server['status'][] = ['active', 'draining'];

/** The last step begun on each cluster, so that supervision never starts one that is being stopped. */
const steps = nodeState(() => new Map<string, Promise<unknown>>());
const spareTurns = nodeState(() => new KeyedSemaphore());

export function requirePrograms({ config }: Services, engine: string): void {
  const { servers, descriptor } = engineOf({ engine });
  if (servers.isInstalled(config)) return;
  const wayOut = `run \`tenantry engines install ${engine}\` on the admin node, or register a server`;
  throw new ApiError('bad_request', `${descriptor.database}'s programs are not installed; ${wayOut}.`, {
    reason: 'engine_not_installed',
    engine,
  });
}

/** Records a cluster that `startLocalServer` will make: a tenant's own, or else a shared one. */
export function recordLocalServer(
  services: Services,
  transaction: Catalog,
  { engine, tenantId, lacks }: { engine: string; tenantId?: string; lacks?: Server['lacks'] },
): Promise<Server> {
  requirePrograms(services, engine);
  return transaction
    .insertInto('servers')
    .values({
      ...engineOf({ engine }).servers.local.defaults,
      engine,
      kind: tenantId ? 'dedicated' : 'shared',
      provider: 'local',
      home_id: services.homeId,
      region: services.config.region,
      status: 'starting',
      sealed_password: services.vault.encrypt(randomHex(24)),
      tenant_id: tenantId,
      lacks,
    })
    .returningAll()
    .executeTakeFirstOrThrow();
}

/** A shared server of this node's, for work that a server which holds one database has no room for. */
export function spareServer(services: Services, engine: string): Promise<Server> {
  return spareTurns(services).take(engine, 1, async () => {
    const own = await ownServers(services, ['active', 'starting']);
    const found = own.find((server) => server.engine === engine && server.kind === 'shared');
    if (found?.status === 'active') return found;
    if (!found && services.config.maxLocalServers === 0)
      throw new ApiError('conflict', 'This needs a local server; have the operator raise TENANTRY_MAX_LOCAL_SERVERS.');
    return startLocalServer(services, found ?? (await recordLocalServer(services, services.catalog, { engine })));
  });
}

async function clusterOf(services: Services, server: Server): Promise<LocalServer> {
  if (server.provider !== 'local' || server.home_id !== services.homeId) {
    throw new Error(`Server ${server.id} is not a cluster of this node.`);
  }
  return engineOf(server).servers.local.open(services, server.id);
}

/** Makes the cluster unless it exists, starts it, and puts it under supervision. Safe to repeat. */
export function startLocalServer(services: Services, server: Server): Promise<Server> {
  return withCluster(services, server, async (cluster, current) => {
    if (!current || current.status === 'removing') throw new Error('The dedicated server has been removed.');
    if (current.status === 'starting') await cluster.create(services.vault.decrypt(current.sealed_password));
    const address = await startCluster(services, current, cluster);
    const starting = services.catalog
      .updateTable('servers')
      .where('id', '=', server.id)
      .where('status', '=', 'starting');
    await starting.set({ status: 'active' }).execute();
    return { ...current, address, status: current.status === 'draining' ? 'draining' : 'active' };
  });
}

export function destroyCluster(services: Services, server: Server): Promise<void> {
  return withCluster(services, server, (cluster) => cluster.destroy());
}

export const superviseClusters: Sweep = {
  name: 'servers.supervise',
  everyMs: 1_000,
  async run(services): Promise<void> {
    for (const server of await ownServers(services, SUPERVISED)) {
      // Not awaited: one cluster's long recovery must not delay another's.
      if (!steps(services).has(server.id)) void restartIfDown(services, server);
    }
  },
};

export async function startClusters(services: Services): Promise<void> {
  await mapLimited(await ownServers(services, SUPERVISED), CLUSTERS_AT_ONCE, (server) =>
    restartIfDown(services, server),
  );
}

export async function stopClusters(services: Services): Promise<void> {
  await Promise.allSettled(steps(services).values());
  await Promise.all(allEngines().map(({ servers }) => servers.local.stopAll(services)));
}

async function restartIfDown(services: Services, server: Server): Promise<void> {
  try {
    if ((await (await clusterOf(services, server)).runningPort()) === server.address.port) return;
    await withCluster(services, server, async (cluster, current) => {
      if (!current || !SUPERVISED.includes(current.status)) return;
      await startCluster(services, current, cluster).catch(async (error: unknown) => {
        // Its port is free for any other program to take, and is not to be dialled.
        if (!(await cluster.runningPort())) await recordPort(services, current, 0);
        throw error;
      });
    });
  } catch (error) {
    if (server.address.port && !services.signal.aborted)
      services.log.error({ err: error, server: server.id }, 'a local cluster is down');
  }
}

async function startCluster(services: Services, server: Server, cluster: LocalServer): Promise<Server['address']> {
  return recordPort(services, server, await cluster.start(server.address.port || undefined));
}

async function recordPort(services: Services, server: Server, port: number): Promise<Server['address']> {
  const host = engineOf(server).servers.local.host?.(services.config) ?? server.address.host;
  const address = { ...server.address, host, port };
  if (port !== server.address.port || host !== server.address.host) {
    await services.catalog.updateTable('servers').set({ address }).where('id', '=', server.id).execute();
  }
  return address;
}

async function withCluster<Result>(
  services: Services,
  server: Server,
  work: (cluster: LocalServer, current: Server | undefined) => Promise<Result>,
): Promise<Result> {
  const last = steps(services);
  const step = Promise.allSettled([last.get(server.id)]).then(async () => {
    services.checkpoint();
    const current = services.catalog.selectFrom('servers').selectAll().where('id', '=', server.id);
    return work(await clusterOf(services, server), await current.executeTakeFirst());
  });
  last.set(server.id, step);
  try {
    return await step;
  } finally {
    if (last.get(server.id) === step) last.delete(server.id);
  }
}

function ownServers({ catalog, homeId }: Services, statuses: Server['status'][]): Promise<Server[]> {
  const local = catalog.selectFrom('servers').selectAll().where('provider', '=', 'local');
  return local
    .where('home_id', '=', homeId)
    .where('status', 'in', statuses)
    .where('evacuated_at', 'is', null)
    .execute();
}
