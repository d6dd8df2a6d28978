import type pg from 'pg';
import { connectClient, createPool } from '../../../../shared/catalog/catalog.js';
import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import type { Database, PlacedDatabase, Server } from '../../../../shared/catalog/tables/core.js';
import { allowExtensionsSql } from '../../../../shared/engines/postgres/extensions.js';
import type { Login } from '../../../../shared/engines/postgres/roles.js';
import { familyRole, loginPassword, loginRole } from '../../../../shared/engines/postgres/roles.js';
import { PROCESS_NAME } from '../../../../shared/runtime.js';
import { cutIfHung } from '../../../servers/outages.js';
import { superuserLogin } from '../../../servers/store.js';
import { nodeState, type Services } from '../../../services.js';
import { clientConfig } from './server-url.js';

/**
 * Who the control plane is inside a database. Users' SQL runs as `owner`, or as `agent` when it must see past
 * row-level security (objects made as `agent` would get the wrong owner). `superuser` is for our own SQL only,
 * and on a managed server is the strongest role that there is.
 */
export type Identity = 'owner' | 'agent' | 'superuser';

/** Without it a killed node's statement would run on to its end. */
const NOTICE_LOST_CLIENT = '-c client_connection_check_interval=1000';

const serverPools = nodeState(() => new Map<string, { login: string; pool: pg.Pool }>());

export function loginOf(
  { vault }: Services,
  database: Pick<Database, 'name' | 'sealed_secret'> & { server: Pick<Server, 'address'> },
  login: Login = 'agent',
): ServerLogin {
  const { name, server, sealed_secret } = database;
  const password = loginPassword(vault.decrypt(sealed_secret), login);
  return { address: server.address, user: loginRole(name, login), password, database: name };
}

/** Lends a pooled superuser connection to the server's maintenance database. There are few: never nest two. */
export async function withServer<Result>(
  services: Services,
  server: Server,
  work: (client: pg.ClientBase) => Promise<Result>,
): Promise<Result> {
  const client = await poolOf(services, server).connect();
  try {
    services.checkpoint();
    const result = await work(client);
    client.release();
    return result;
  } catch (error) {
    // It may be inside a transaction, or hold a lock.
    client.release(true);
    throw error;
  }
}

export function queryServer<Row extends pg.QueryResultRow>(
  services: Services,
  server: Server,
  text: string,
  values?: unknown[],
): Promise<Row[]> {
  return withServer(services, server, async (client) => (await client.query<Row>(text, values)).rows);
}

/** A connection of its own, which the caller ends. It is cut when `services.signal` aborts, or its server hangs. */
export async function connect(services: Services, login: ServerLogin, config: pg.ClientConfig): Promise<pg.Client> {
  services.checkpoint();
  const client = await connectClient({ ...clientConfig(login), application_name: services.applicationName, ...config });
  const cut = (): void => void client.connection.stream.destroy();
  services.signal.addEventListener('abort', cut);
  if (services.signal.aborted) cut();
  client.once('end', cutIfHung(login.address, cut));
  return client.once('end', () => services.signal.removeEventListener('abort', cut));
}

/** Brings the untrusted extensions that its owner may create into line with the setting. */
export async function allowExtensions(services: Services, database: PlacedDatabase): Promise<void> {
  const { extensions } = services.config;
  if (extensions.join() === database.extensions.join()) return;
  const text = allowExtensionsSql(extensions, familyRole(database.family, 'owner'));
  await withDatabase(services, database, 'superuser', (client) => client.query(text));
  await services.catalog.updateTable('databases').set({ extensions }).where('id', '=', database.id).execute();
  database.extensions = extensions;
}

export async function connectDatabase(
  services: Services,
  database: PlacedDatabase,
  identity: Identity,
): Promise<pg.Client> {
  if (identity === 'owner') await allowExtensions(services, database);
  const login =
    identity === 'superuser' ? superuserLogin(services, database.server, database.name) : loginOf(services, database);
  const identityOptions = {
    owner: `-c role=${familyRole(database.family, 'owner')}`,
    agent: '',
    // A user's function must not be found in place of a built-in one.
    superuser: '-c search_path=pg_catalog,pg_temp',
  };
  return connect(services, login, { options: `${NOTICE_LOST_CLIENT} ${identityOptions[identity]}` });
}

export async function withDatabase<Result>(
  services: Services,
  database: PlacedDatabase,
  identity: Identity,
  work: (client: pg.Client) => Promise<Result>,
): Promise<Result> {
  const client = await connectDatabase(services, database, identity);
  try {
    return await work(client);
  } finally {
    await client.end();
  }
}

export async function closeServerPools(services: Services): Promise<void> {
  await Promise.all([...serverPools(services).values()].map(({ pool }) => pool.end()));
}

function poolOf(services: Services, server: Server): pg.Pool {
  const pools = serverPools(services);
  const login = JSON.stringify(superuserLogin(services, server));
  const known = pools.get(server.id);
  if (known?.login === login) return known.pool;
  void known?.pool.end();
  const pool = createPool({
    ...clientConfig(superuserLogin(services, server)),
    options: NOTICE_LOST_CLIENT,
    application_name: PROCESS_NAME,
    max: server.max_backends < 20 ? 2 : 4,
    idleTimeoutMillis: 2_000,
  });
  pool.on('connect', (client) => {
    const { stream } = (client as unknown as pg.Client).connection;
    client.once(
      'end',
      cutIfHung(server.address, () => stream.destroy()),
    );
  });
  pools.set(server.id, { login, pool });
  return pool;
}
