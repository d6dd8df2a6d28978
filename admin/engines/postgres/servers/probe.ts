/** Asks a server, on a new connection, whether it is there and is still the one that holds our databases. */

import type pg from 'pg';
import { connectClient } from '../../../../shared/catalog/catalog.js';
import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import type { Outage, PlacedDatabase, Server } from '../../../../shared/catalog/tables/core.js';
import { SQLSTATE } from '../../../../shared/engines/postgres/sqlstate.js';
import { codeOf, messageOf } from '../../../../shared/errors.js';
import type { Probe, ServerIdentity } from '../../../engine/servers.js';
import { superuserLogin } from '../../../servers/store.js';
import type { Services } from '../../../services.js';
import { loginOf } from './connections.js';
import { clientConfig } from './server-url.js';

const PATIENCE_MS = 4_000;

const TIMED_OUT = /^(timeout expired|Query read timeout|Connection terminated due to connection timeout)/;
const NOT_SERVING = /^(08(?!P01)...|57P0[123])$/;
const TLS_FAULT = /certificate|SSL/i;

export async function probe(services: Services, server: Server, sample: PlacedDatabase[]): Promise<Probe> {
  try {
    const identity = await withQuickClient(superuserLogin(services, server), (client) => identify(client, sample));
    return { identity, outage: null };
  } catch (cause) {
    return { outage: await outageOf(services, cause, sample), cause };
  }
}

export async function identify(client: pg.Client, databases: { name: string }[]): Promise<ServerIdentity> {
  const { rows } = await client.query<ServerIdentity>(
    `SELECT (pg_control_system()).system_identifier::text AS "systemId", pg_is_in_recovery() AS standby,
      extract(epoch FROM pg_postmaster_start_time())::text AS "startedAt",
      ARRAY(SELECT unnest($1::text[]) EXCEPT SELECT datname::text FROM pg_database) AS missing`,
    [databases.map(({ name }) => name)],
  );
  return rows[0] as ServerIdentity;
}

/** Lends a connection on which nothing is waited for long, not even its end. */
export async function withQuickClient<Result>(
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
  const tries = sample.slice(0, 3).map((database) => withQuickClient(loginOf(services, database), async () => {}));
  const outcomes = await Promise.allSettled(tries);
  const unknown = outcomes.filter(
    (one) => one.status === 'rejected' && codeOf(one.reason) === SQLSTATE.invalidPassword,
  );
  return outcomes.length > 0 && unknown.length === outcomes.length;
}
