/** Asks a server, on a new connection, whether it is there and is still the one that holds our databases. */
import type pg from 'pg';
import { connectClient } from '../../../../shared/catalog/catalog.js';
import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import type { Outage, PlacedDatabase, Server } from '../../../../shared/catalog/tables/core.js';
import { SQLSTATE } from '../../../../shared/engines/postgres/sqlstate.js';
import { codeOf, messageOf } from '../../../../shared/errors.js';
import { findDatabases } from '../../../servers/store.js';
import type { Services } from '../../../services.js';
import { agentLogin, superuserLogin } from './connections.js';
import { clientConfig } from './server-url.js';

const PATIENCE_MS = 4_000;
/** How many of its databases a server is known by. */
const SAMPLE = 20;

const TIMED_OUT = /^(timeout expired|Query read timeout|Connection terminated due to connection timeout)/;
const NOT_SERVING = /^(08(?!P01)...|57P0[123])$/;
const TLS_FAULT = /certificate|SSL/i;

export interface Identity {
  systemId: string;
  standby: boolean;
  /** Those of the given names that it has no database of. */
  missing: string[];
}

export interface Finding {
  outage: Outage | null;
  systemId?: string;
  cause?: unknown;
}

export async function probeServer(services: Services, server: Server): Promise<Finding> {
  const sample = await sampleOf(services, server);
  let identity: Identity;
  try {
    identity = await briefly(superuserLogin(services, server), (client) => identify(client, sample));
  } catch (cause) {
    return { outage: await outageOf(services, cause, sample), cause };
  }
  if (identity.standby) return { outage: 'standby' };
  // One that has been moved away meanwhile is not missed.
  const current = identity.missing.length > 0 ? await sampleOf(services, server) : [];
  const lost = current.filter(({ name }) => identity.missing.includes(name)).length;
  // pg_upgrade changes the identifier, and servers made from one image share it, so it does not tell by itself.
  const stranger = server.system_id !== null && server.system_id !== identity.systemId;
  if (lost > 0 && (stranger || lost === current.length)) return { outage: 'replaced' };
  return { outage: null, systemId: identity.systemId };
}

/** The oldest databases in use there. */
export function sampleOf({ catalog }: Services, server: Server): Promise<PlacedDatabase[]> {
  const oldest = catalog
    .selectFrom('databases')
    .innerJoin('routes', 'routes.database_id', 'databases.id')
    .select('databases.id')
    .where('server_id', '=', server.id)
    .orderBy('databases.created_at')
    .limit(SAMPLE);
  return findDatabases(catalog, (eb) => eb('id', 'in', oldest));
}

export async function identify(client: pg.Client, databases: { name: string }[]): Promise<Identity> {
  const { rows } = await client.query<Identity>(
    `SELECT (pg_control_system()).system_identifier::text AS "systemId", pg_is_in_recovery() AS standby,
      ARRAY(SELECT unnest($1::text[]) EXCEPT SELECT datname::text FROM pg_database) AS missing`,
    [databases.map(({ name }) => name)],
  );
  return rows[0] as Identity;
}

/** Lends a connection on which nothing is waited for long, not even its end. */
export async function briefly<Result>(
  login: ServerLogin,
  work: (client: pg.Client) => Promise<Result>,
): Promise<Result> {
  const limits = { connectionTimeoutMillis: PATIENCE_MS, query_timeout: PATIENCE_MS };
  const client = await connectClient({ ...clientConfig(login), ...limits });
  try {
    return await work(client);
  } finally {
    void client.end();
    setTimeout(() => client.connection.stream.destroy(), PATIENCE_MS).unref();
  }
}

async function outageOf(services: Services, error: unknown, sample: PlacedDatabase[]): Promise<Outage | null> {
  const code = codeOf(error) ?? '';
  if (TIMED_OUT.test(messageOf(error))) return 'hung';
  if (code === SQLSTATE.tooManyConnections) return null;
  if (code === SQLSTATE.invalidPassword && (await knowsNoneOf(services, sample))) return 'replaced';
  const isAnswer = (error as { severity?: string }).severity !== undefined;
  if (isAnswer) return NOT_SERVING.test(code) ? 'down' : 'login_refused';
  return TLS_FAULT.test(messageOf(error)) ? 'certificate' : 'down';
}

/** A server whose superuser has a new password still knows its databases' own logins. */
async function knowsNoneOf(services: Services, sample: PlacedDatabase[]): Promise<boolean> {
  const tries = sample.slice(0, 3).map((database) => briefly(agentLogin(services, database), async () => {}));
  const outcomes = await Promise.allSettled(tries);
  const unknown = outcomes.filter(
    (one) => one.status === 'rejected' && codeOf(one.reason) === SQLSTATE.invalidPassword,
  );
  return outcomes.length > 0 && unknown.length === outcomes.length;
}
