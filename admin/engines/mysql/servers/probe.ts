/** Asks a server, on a new connection, whether it is there and is still the one that holds our databases. */
import type { Connection } from 'mysql2/promise';
import pTimeout, { TimeoutError } from 'p-timeout';
import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import type { Outage, PlacedDatabase, Server } from '../../../../shared/catalog/tables/core.js';
import { codeOf } from '../../../../shared/errors.js';
import type { Probe, ServerIdentity } from '../../../engine/servers.js';
import { superuserLogin } from '../../../servers/store.js';
import type { Services } from '../../../services.js';
import { errnoOf, isUnreachable } from '../errors.js';
import { cut, dial, loginOf, rows } from './connections.js';

const PATIENCE_MS = 4_000;
const TOO_MANY_CONNECTIONS = 1040;
/** For an unknown user a server pretends some plugin, and may then say that this is not loaded. */
const ACCESS_DENIED: unknown[] = [1045, 1524];

/** A locked account that keeps a server's first id. It reaches replicas, so one that is promoted is known by it. */
export const ID_KEEPER = 'td_server';

const IDENTITY = `SELECT @@read_only AS standby,
  COALESCE((SELECT User_attributes->>'$.metadata.comment' FROM mysql.user WHERE Host = '%' AND User = '${ID_KEEPER}'),
    @@server_uuid) AS systemId,
  CONCAT_WS(' ', @@hostname, @@port, UNIX_TIMESTAMP() - VARIABLE_VALUE) AS startedAt
  FROM performance_schema.global_status WHERE VARIABLE_NAME = 'Uptime'`;

export async function probe(services: Services, server: Server, sample: PlacedDatabase[]): Promise<Probe> {
  try {
    const login = superuserLogin(services, server);
    return { identity: await withQuickConnection(login, (connection) => identify(connection, sample)), outage: null };
  } catch (cause) {
    return { outage: await outageOf(services, cause, sample), cause };
  }
}

export async function identify(connection: Connection, databases: { name: string }[]): Promise<ServerIdentity> {
  const [identity] = await rows<ServerIdentity>(connection, IDENTITY);
  if (!identity) throw new Error('The server did not tell when it started.');
  const names = databases.map(({ name }) => name);
  const present = await presentAmong(connection, names);
  return { ...identity, standby: Boolean(identity.standby), missing: names.filter((name) => !present.includes(name)) };
}

export async function presentAmong(connection: Connection, names: string[]): Promise<string[]> {
  if (names.length === 0) return [];
  const listed = 'SELECT SCHEMA_NAME AS name FROM information_schema.SCHEMATA WHERE SCHEMA_NAME IN (?)';
  return (await rows<{ name: string }>(connection, listed, [names])).map(({ name }) => name);
}

/** Lends a connection on which nothing is waited for long, not even its end. */
export async function withQuickConnection<Result>(
  login: ServerLogin,
  work: (connection: Connection) => Promise<Result>,
  patienceMs = PATIENCE_MS,
): Promise<Result> {
  const connection = await dial(login, { connectTimeout: PATIENCE_MS });
  try {
    return await pTimeout(work(connection), { milliseconds: patienceMs });
  } finally {
    connection.end().catch(() => {});
    setTimeout(() => cut(connection), PATIENCE_MS).unref();
  }
}

async function outageOf(services: Services, error: unknown, sample: PlacedDatabase[]): Promise<Outage | null> {
  const errno = errnoOf(error);
  if (error instanceof TimeoutError || codeOf(error) === 'ETIMEDOUT') return 'hung';
  if (errno === TOO_MANY_CONNECTIONS) return null;
  if (ACCESS_DENIED.includes(errno) && (await knowsNoneOf(services, sample))) return 'replaced';
  if (errno && !isUnreachable(error)) return 'login_refused';
  return /^HANDSHAKE_(NO_)?SSL/.test(codeOf(error) ?? '') ? 'certificate' : 'down';
}

/** A server whose superuser has a new password still knows its databases' own logins. */
async function knowsNoneOf(services: Services, sample: PlacedDatabase[]): Promise<boolean> {
  const isDenied = (database: PlacedDatabase): Promise<boolean> =>
    withQuickConnection(loginOf(services, database, 'owner'), async () => false).catch((error: unknown) =>
      ACCESS_DENIED.includes(errnoOf(error)),
    );
  const denials = await Promise.all(sample.slice(0, 3).map(isDenied));
  return denials.length > 0 && denials.every(Boolean);
}
