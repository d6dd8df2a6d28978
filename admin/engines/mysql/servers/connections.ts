import { createHash } from 'node:crypto';
import type { Socket } from 'node:net';
import type { Connection, ConnectionOptions, Pool } from 'mysql2/promise';
import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import type { PlacedDatabase, Server } from '../../../../shared/catalog/tables/core.js';
import { type Login, loginName, loginPassword } from '../../../../shared/engines/mysql/roles.js';
import { PROCESS_NAME } from '../../../../shared/runtime.js';
import { cutIfHung } from '../../../servers/outages.js';
import { superuserLogin } from '../../../servers/store.js';
import { nodeState, type Services } from '../../../services.js';
import { errnoOf } from '../errors.js';
import { driverOptions } from './server-url.js';

/** Users' SQL runs as `owner`. `superuser` is for our own SQL only. */
export type Identity = Login | 'superuser';

const NO_SUCH_THREAD = 1094;
const POOL_SIZE = 4;

/** MySQL's own defaults, whatever a registered server has. */
const OWN_SETTINGS = `autocommit = 1, max_execution_time = 0, information_schema_stats_expiry = 0, wait_timeout = 28800,
  sql_mode = 'ONLY_FULL_GROUP_BY,STRICT_TRANS_TABLES,NO_ZERO_IN_DATE,NO_ZERO_DATE,ERROR_FOR_DIVISION_BY_ZERO,NO_ENGINE_SUBSTITUTION'`;

const serverPools = nodeState(() => new Map<string, { login: string; pool: Pool }>());
const prepared = new WeakSet<Socket>();

/** An installation without MySQL never loads it. */
const driver = (): Promise<typeof import('mysql2/promise')> =>
  import('mysql2/promise').then((loaded) => loaded.default);

export function loginOf(services: Services, database: PlacedDatabase, identity: Identity): ServerLogin {
  const { server, name, sealed_secret } = database;
  if (identity === 'superuser') return superuserLogin(services, server, name);
  const password = loginPassword(services.vault.decrypt(sealed_secret), identity);
  return { address: server.address, user: loginName(name, identity), password, database: name };
}

export async function rows<Row>(connection: Connection, text: string, values?: unknown[]): Promise<Row[]> {
  return (await connection.query(text, values))[0] as Row[];
}

/** The name of a lock that marks a session as that application's. Unlike a connection attribute, a program can set it. */
export function markOf(applicationName: string, sessionId = 'CONNECTION_ID()'): string {
  return `CONCAT('${createHash('sha256').update(applicationName).digest('hex').slice(0, 32)}', ${sessionId})`;
}

/** Fails whatever waits on it, at once. */
export function cut(connection: Connection): void {
  socketOf(connection).destroy();
}

/** A bare connection, which the caller ends. */
export async function dial(login: ServerLogin, options: ConnectionOptions = {}): Promise<Connection> {
  const connection = await (await driver()).createConnection({ ...driverOptions(login), ...options });
  // The next statement tells of a connection that was lost while idle.
  return connection.on('error', () => {});
}

/** A connection of its own, which the caller ends. It is cut when `services.signal` aborts. */
export async function connect(
  services: Services,
  login: ServerLogin,
  options?: ConnectionOptions,
): Promise<Connection> {
  services.checkpoint();
  const connection = await dial(login, options);
  const stop = (): void => cut(connection);
  services.signal.addEventListener('abort', stop);
  socketOf(connection).once('close', () => services.signal.removeEventListener('abort', stop));
  try {
    services.signal.throwIfAborted();
    await prepare(connection, login, services.applicationName);
    return connection;
  } catch (error) {
    stop();
    throw error;
  }
}

export function connectDatabase(
  services: Services,
  database: PlacedDatabase,
  identity: Identity,
  options?: ConnectionOptions,
): Promise<Connection> {
  return connect(services, loginOf(services, database, identity), options);
}

export async function withDatabase<Result>(
  services: Services,
  database: PlacedDatabase,
  identity: Identity,
  work: (connection: Connection) => Promise<Result>,
  options?: ConnectionOptions,
): Promise<Result> {
  const connection = await connectDatabase(services, database, identity, options);
  try {
    return await work(connection);
  } finally {
    await connection.end().catch(() => cut(connection));
  }
}

/** Lends a pooled superuser connection. Leave its session as it was. There are few: never nest two. */
export async function withServer<Result>(
  services: Services,
  server: Server,
  work: (connection: Connection) => Promise<Result>,
): Promise<Result> {
  const login = superuserLogin(services, server);
  const connection = await (await poolOf(services, server, login)).getConnection();
  try {
    services.checkpoint();
    if (!prepared.has(socketOf(connection))) await prepare(connection, login, PROCESS_NAME);
    const result = await work(connection);
    connection.release();
    return result;
  } catch (error) {
    // It may be inside a transaction, or hold a lock.
    connection.destroy();
    throw error;
  }
}

export function queryServer<Row>(services: Services, server: Server, text: string, values?: unknown[]): Promise<Row[]> {
  return withServer(services, server, (connection) => rows<Row>(connection, text, values));
}

/** Ends the sessions that meet a condition on the process list, rolling back what they have not committed. */
export async function endSessions(connection: Connection, condition: string, values?: unknown[]): Promise<void> {
  const listed = `SELECT ID AS id FROM information_schema.PROCESSLIST WHERE ID <> CONNECTION_ID() AND (${condition})`;
  for (const { id } of await rows<{ id: number }>(connection, listed, values)) {
    await connection.query(`KILL ${id}`).catch((error: unknown) => {
      if (errnoOf(error) !== NO_SUCH_THREAD) throw error;
    });
  }
}

export async function closeServerPools(services: Services): Promise<void> {
  await Promise.allSettled([...serverPools(services).values()].map(({ pool }) => pool.end()));
}

export function socketOf(connection: Connection): Socket {
  return (connection as unknown as { connection: { stream: Socket } }).connection.stream;
}

async function prepare(connection: Connection, { address }: ServerLogin, applicationName: string): Promise<void> {
  const socket = socketOf(connection);
  prepared.add(
    socket.once(
      'close',
      cutIfHung(address, () => socket.destroy()),
    ),
  );
  await connection.query(`SET ${OWN_SETTINGS}, @tenantry = GET_LOCK(${markOf(applicationName)}, 0)`);
}

async function poolOf(services: Services, server: Server, given: ServerLogin): Promise<Pool> {
  const { createPool } = await driver();
  const pools = serverPools(services);
  const login = JSON.stringify(given);
  const known = pools.get(server.id);
  if (known?.login === login) return known.pool;
  known?.pool.end().catch(() => {});
  // The driver closes idle connections only if `maxIdle` is below the limit.
  const limits = { connectionLimit: POOL_SIZE, maxIdle: POOL_SIZE - 1, idleTimeout: 10_000 };
  const pool = createPool({ ...driverOptions(given), ...limits });
  pools.set(server.id, { login, pool });
  return pool;
}
