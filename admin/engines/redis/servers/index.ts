import { isLoopback } from '../../../../shared/addresses.js';
import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import type { Outage, PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { mapLimited } from '../../../../shared/concurrency.js';
import { findProgram } from '../../../../shared/engines/redis/programs.js';
import { ApiError, codeOf, messageOf } from '../../../../shared/errors.js';
import { failedAs } from '../../../engine/errors.js';
import type { Inspection, ServerIdentity, Servers, Shortfalls } from '../../../engine/servers.js';
import { SOLE_NAME } from '../../../servers/sole.js';
import { superuserLogin } from '../../../servers/store.js';
import type { Services } from '../../../services.js';
import { type Client, withEngineErrors } from '../protocol/client.js';
import { clientName, listClients, tellKeeper, withDatabase, withLogin } from './connections.js';
import { KEEPER_BACKENDS, local } from './local.js';
import { hasLogins, holdsDatabase, saveLogins } from './logins.js';

const PROBE_PATIENCE_MS = 4_000;
const INSPECTION_PATIENCE_MS = 60_000;
const PROCESSES_AT_ONCE = 8;
/** Of `maxclients`, for the control plane and the operator. */
const RESERVED_CLIENTS = 32;
const SSL_MODES = ['disable', 'require', 'verify-ca', 'verify-full'] as const;
const NO_PROGRAMS =
  'Versions, rollbacks and trial restores need valkey-server on the admin node; run `tenantry engines install redis` there.';

export const servers: Servers = withEngineErrors<Servers>({
  isInstalled: ({ redisBin }) => findProgram(redisBin, 'server') !== undefined,
  parseUrl,
  async inspect(unbounded, { login }, work) {
    const services = within(unbounded, INSPECTION_PATIENCE_MS);
    const common = {
      login,
      identify: (databases: PlacedDatabase[]) => identify(services, login, databases),
      tryPrograms: async () => ({ missing: [], warnings: servers.isInstalled(services.config) ? [] : [NO_PROGRAMS] }),
      // Two registrations of one server would each find it free, but only one can give it a database.
      lock: async () => {},
    };
    if (login.address.keeper) {
      const checkRequirements = async (): Promise<Shortfalls> => ({ missing: [], warnings: [] });
      return work({ ...common, backendBudget: () => KEEPER_BACKENDS, checkRequirements });
    }
    const { maxclients } = await withLogin(within(services, PROBE_PATIENCE_MS), login, (client) =>
      client.info('clients'),
    ).catch((error: unknown) => {
      const message = `Cannot log in to Redis at ${login.address.host}:${login.address.port} (${messageOf(error)}); check the URL.`;
      throw new ApiError('bad_request', message, { reason: 'server_login_failed' });
    });
    const own: Pick<Inspection, 'backendBudget' | 'checkRequirements'> = {
      backendBudget: () => Math.max(Number(maxclients) - RESERVED_CLIENTS, 1),
      checkRequirements: () => withLogin(services, login, (client) => checkRequirements(client, login)),
    };
    // Only a keeper writes a log with times.
    return work({ ...common, ...own, lacks: ['recovery'] });
  },
  async probe(unbounded, server, sample) {
    const services = within(unbounded, PROBE_PATIENCE_MS);
    try {
      return { identity: await identify(services, superuserLogin(services, server), sample), outage: null };
    } catch (cause) {
      return { outage: services.signal.aborted ? 'hung' : outageOf(cause), cause };
    }
  },
  async endConnections(services, server, applicationNames) {
    const marks = applicationNames.map(clientName);
    const endOwn = async (client: Client): Promise<unknown> => {
      const own = (await listClients(client)).filter(({ name = '' }) => marks.includes(name.replace(/\/.*/, '')));
      return client.callAll(own.map(({ id = '' }) => ['CLIENT', 'KILL', 'ID', id]));
    };
    const names = server.address.keeper ? await tellKeeper(services, server, 'list', true) : [SOLE_NAME];
    await mapLimited(names, PROCESSES_AT_ONCE, (name) =>
      withDatabase(services, { name, server }, endOwn).catch((error: unknown) => {
        // One tenant's script must not hold up every job, and it refuses those connections' commands too.
        if (!failedAs(error, 'busy')) throw error;
      }),
    );
  },
  // No connection outlasts its work.
  disconnect: async () => {},
  local,
});

function within(services: Services, patienceMs: number): Services {
  const patience = new AbortController();
  setTimeout(() => patience.abort(new Error('it does not answer')), patienceMs).unref();
  return { ...services, signal: patience.signal };
}

/** `rediss` verifies the certificate, as clients do. With `redis`, TLS is still required off this host. */
function parseUrl(text: string): ServerLogin {
  const url = URL.parse(text.trim());
  if (!url?.hostname || !/^(redis|valkey)s?:$/.test(url.protocol))
    throw new Error('it is not a URL such as rediss://user:password@host:6379');
  if (url.port === '0') throw new Error('its port must be from 1 to 65535');
  if (!/^\/?0?$/.test(url.pathname)) throw new Error('it must name database 0, or none');
  const host = url.hostname.replace(/^\[|\]$/g, '');
  const usual = /^(rediss|valkeys)/.test(url.protocol) ? 'verify-full' : isLoopback(host) ? 'disable' : 'require';
  const sslmode = SSL_MODES.find((mode) => mode === (url.searchParams.get('sslmode')?.toLowerCase() ?? usual));
  if (!sslmode) throw new Error(`its sslmode must be one of ${SSL_MODES.join(', ')}`);
  return {
    address: { host, port: Number(url.port || 6379), sslmode },
    user: decodeURIComponent(url.username) || 'default',
    password: decodeURIComponent(url.password),
    database: '',
  };
}

function identify(services: Services, login: ServerLogin, databases: PlacedDatabase[]): Promise<ServerIdentity> {
  const names = databases.map(({ name }) => name);
  if (login.address.keeper) return tellKeeper(services, login, 'identify', names);
  return withLogin(services, login, async (client) => {
    const { run_id = '', role } = await client.info('server', 'replication');
    const present = !databases[0] || (await holdsDatabase(services, client, databases[0]));
    // It has no lasting id, so all are compared by their run's.
    return { systemId: 'redis', startedAt: run_id, standby: role !== 'master', missing: present ? [] : names };
  });
}

function outageOf(error: unknown): Outage | null {
  if (failedAs(error, 'busy') || /max number of clients/.test(messageOf(error))) return null;
  if (failedAs(error, 'rejected')) return 'login_refused';
  return /CERT|SIGNATURE|ISSUER/.test(codeOf(error) ?? '') ? 'certificate' : 'down';
}

async function checkRequirements(client: Client, { user }: ServerLogin): Promise<Shortfalls> {
  const info = await client
    .info('server', 'replication', 'memory', 'persistence', 'cluster', 'keyspace')
    .catch(() => client.info());
  if (Number.parseInt(info.redis_version ?? '', 10) < 7)
    return { missing: ['upgrade it to Redis 7 or Valkey 8'], warnings: [] };
  const refusalOf = (...command: string[]): Promise<unknown> =>
    client.call('ACL', 'DRYRUN', user, ...command).then((reply) => reply !== 'OK', Boolean);
  for (const command of ['ACL USERS', 'CONFIG SET maxmemory 0', 'PSYNC ? -1', 'FLUSHALL', 'SWAPDB 0 1', 'SET key 1']) {
    if (await refusalOf(...command.split(' ')))
      return { missing: [`give "${user}" all commands and keys`], warnings: [] };
  }
  const [, databases] = await client.call<string[]>('CONFIG', 'GET', 'databases');
  const holdsData = Object.keys(info).some((name) => /^db\d+$/.test(name)) || Number(info.number_of_libraries) > 0;
  const unmet = {
    'register the primary, not a replica': info.role !== 'master',
    'turn cluster-enabled off': info.cluster_enabled === '1',
    'set maxmemory-policy to noeviction': info.maxmemory_policy !== 'noeviction',
    'leave the default user all rights, though it may be off, or Valkey loses transactions as it starts':
      info.valkey_version !== undefined && (await client.call('ACL', 'DRYRUN', 'default', 'SET', 'key', 1)) !== 'OK',
    'turn appendonly on': info.aof_enabled !== '1',
    'set databases to 3 or more, which a rollback needs': Number(databases) < 3,
    'give it an aclfile, or a file of settings that it can rewrite, so that logins outlast a restart': await saveLogins(
      client,
    ).then(() => false, Boolean),
    'empty it of keys and function libraries, since it is to hold one database':
      holdsData && !(await hasLogins(client, SOLE_NAME)),
  };
  return {
    missing: Object.entries(unmet).flatMap(([requirement, isUnmet]) => (isUnmet ? requirement : [])),
    warnings: [],
  };
}
