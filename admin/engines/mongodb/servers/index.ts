import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import { findProgram } from '../../../../shared/engines/mongodb/programs.js';
import { ApiError, messageOf } from '../../../../shared/errors.js';
import type { Inspection, Servers } from '../../../engine/servers.js';
import { withCatalogLocks } from '../../../servers/catalog-locks.js';
import { CLUSTER_ADDRESS, CLUSTER_SUPERUSER } from '../../../servers/cluster-host.js';
import { localServers } from '../../../servers/server-folder.js';
import { closeSharedClients, withServer } from './connections.js';
import { Mongod } from './mongod.js';
import { endOperations } from './operations.js';
import { identify, probe, withQuickClient } from './probe.js';
import { backendBudget, checkRequirements, MOST_BACKENDS, readMaxConnections } from './requirements.js';
import { memberName, parseServerUrl } from './server-url.js';

const INSPECTION_PATIENCE_MS = 60_000;

export const NO_RECOVERY = 'Recovery needs mongod on the admin node; run `tenantry engines install mongodb` there.';

export const servers: Servers = {
  isInstalled: ({ mongodbBin }) => findProgram(mongodbBin, 'mongod') !== undefined,
  parseUrl: parseServerUrl,
  async inspect(services, given, work) {
    const login = await withAllMembers(given.login);
    const tryPrograms: Inspection['tryPrograms'] = async (kind) => ({
      missing: [],
      // Backups and moves go over a connection.
      warnings: kind === 'dedicated' && !servers.isInstalled(services.config) ? [NO_RECOVERY] : [],
    });
    return withCatalogLocks(services, (locks) =>
      withQuickClient(
        login,
        async (admin) => {
          // A login that may not ask is refused by the requirements.
          const maxConnections = await readMaxConnections(admin).catch(() => 0);
          return work({
            login,
            backendBudget: () => backendBudget(maxConnections),
            identify: (databases) => identify(admin, databases),
            checkRequirements: () => checkRequirements(admin, login),
            tryPrograms,
            lock: async () => void (await locks.take('register a MongoDB server')),
          });
        },
        INSPECTION_PATIENCE_MS,
      ),
    );
  },
  probe,
  async endConnections(services, server, applicationNames): Promise<void> {
    const theirs = { appName: { $in: applicationNames }, 'command.hello': null };
    await withServer(services, server, (client) => endOperations(client, theirs));
  },
  disconnect: closeSharedClients,
  local: {
    defaults: {
      address: { host: CLUSTER_ADDRESS, port: 0, sslmode: 'disable' },
      superuser: CLUSTER_SUPERUSER,
      maintenance_database: 'admin',
      max_backends: MOST_BACKENDS,
    },
    ...localServers(Mongod, 'mongodb-', ({ config }) => ({ oplogSizeMB: config.walKeepMb })),
  },
};

/** Any one member will do in a URL. */
async function withAllMembers(given: ServerLogin): Promise<ServerLogin> {
  const { hosts = [] } = await greet(given);
  const login = { ...given, address: { ...given.address, hosts: hosts.length > 1 ? hosts : undefined } };
  if (login.address.hosts) await greet(login);
  return login;
}

function greet(login: ServerLogin): Promise<{ hosts?: string[] }> {
  const where = login.address.hosts?.join(', ') ?? memberName(login.address);
  return withQuickClient(login, async (admin) => {
    // Fails if the server wants a login, and the URL has none.
    if (!login.user) await admin.command({ listDatabases: 1, nameOnly: true });
    return admin.command({ hello: 1 });
  }).catch((error: unknown) => {
    const message = `Cannot log in to MongoDB at ${where} (${messageOf(error)}); check the URL, and its tls and authSource.`;
    throw new ApiError('bad_request', message, { reason: 'server_login_failed' });
  });
}
