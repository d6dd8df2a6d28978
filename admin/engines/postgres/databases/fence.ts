/** Keeping clients out of a database, and getting rid of those that are in. */

import { setTimeout as sleep } from 'node:timers/promises';
import type { PlacedDatabase, Server } from '../../../../shared/catalog/tables/core.js';
import { loginRole } from '../../../../shared/engines/postgres/roles.js';
import { superuserLogin } from '../../../servers/store.js';
import type { Services } from '../../../services.js';
import { queryServer } from '../servers/connections.js';
import { withQuickClient } from '../servers/probe.js';
import { clientRoles, loginRoles } from './privileges.js';

const POLL_MS = 3;
/** A proxy that has not closed an idle backend by then is frozen or cut off. */
const PROXY_PATIENCE_MS = 700;
/** What running transactions get beyond that. */
const TRANSACTION_PATIENCE_MS = 600;
const EVICTION_PATIENCE_MS = 10_000;

/**
 * A backend that got past the fence just in time is not in `pg_stat_activity` until its login ends. But it locks
 * the database before it checks CONNECT, and keeps that lock until it is listed, so the locks are read first.
 */
const LOGGING_IN = `
  SELECT FROM pg_locks JOIN pg_database d ON d.oid = objid
  WHERE classid = 'pg_database'::regclass AND datname = $1 AND mode = 'RowExclusiveLock'`;

const CLIENTS_PRESENT = `${LOGGING_IN}
  UNION ALL SELECT FROM pg_stat_activity WHERE usename = ANY($2)
  UNION ALL SELECT FROM pg_prepared_xacts WHERE database = $1
  LIMIT 1`;

/** A database's login roles begin with its name. */
const CLOSING_STATEMENTS = `
  SELECT format('ALTER ROLE %I NOLOGIN', rolname) AS statement FROM pg_roles
  WHERE rolcanlogin AND substring(rolname FROM '^td_[0-9a-f]+') = ANY($1)
  UNION ALL SELECT format('ALTER DATABASE %I SET default_transaction_read_only = on', datname) FROM pg_database
  WHERE datname = ANY($1) AND NOT EXISTS (SELECT FROM pg_db_role_setting
    WHERE setdatabase = pg_database.oid AND setrole = 0 AND 'default_transaction_read_only=on' = ANY(setconfig))`;
const END_SESSIONS = `
  SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE substring(usename FROM '^td_[0-9a-f]+') = ANY($1)`;

export async function setFenced(services: Services, database: PlacedDatabase, fenced: boolean): Promise<void> {
  await queryServer(
    services,
    database.server,
    fenceSql(database, fenced ? clientRoles(database) : loginRoles(database), fenced),
  );
}

function fenceSql({ name }: PlacedDatabase, roles: string[], fenced: boolean): string {
  const connect = `CONNECT ON DATABASE ${name}`;
  return [
    ...roles.map((role) => `ALTER ROLE ${role} ${fenced ? 'NOLOGIN' : 'LOGIN'}`),
    fenced ? `REVOKE ${connect} FROM ${roles.join(', ')}` : `GRANT ${connect} TO ${roles.join(', ')}`,
  ].join(';');
}

/**
 * Extends a fence to the control plane's own work, such as an import, but for the backend `sparedPid`.
 * Resolves to false, and ends nothing, if any is under way.
 */
export async function fenceAgent(services: Services, database: PlacedDatabase, sparedPid: number): Promise<boolean> {
  const agent = loginRole(database.name, 'agent');
  const others = `FROM pg_stat_activity WHERE usename = '${agent}' AND backend_type = 'client backend' AND pid <> ${sparedPid}`;
  const ask = async (text: string, values?: unknown[]): Promise<boolean> =>
    (await queryServer(services, database.server, text, values)).length > 0;
  if (await ask(`SELECT ${others} AND state <> 'idle'`)) return false;
  await queryServer(services, database.server, fenceSql(database, [agent], true));
  while ((await ask(LOGGING_IN, [database.name])) || (await ask(`SELECT pg_terminate_backend(pid) ${others}`)))
    await sleep(POLL_MS);
  return true;
}

/** Resolves to whether all clients' backends had gone within `patienceMs`. */
async function waitForClients(services: Services, database: PlacedDatabase, patienceMs: number): Promise<boolean> {
  const deadline = performance.now() + patienceMs;
  const values = [database.name, clientRoles(database)];
  while ((await queryServer(services, database.server, CLIENTS_PRESENT, values)).length > 0) {
    if (performance.now() > deadline) return false;
    await sleep(POLL_MS);
  }
  return true;
}

/** Ends the clients' backends that meet a condition on `pg_stat_activity`, rolling back what they have not committed. */
export async function endBackends(services: Services, database: PlacedDatabase, condition: string): Promise<void> {
  const terminate = `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = ANY($1) AND ${condition}`;
  await queryServer(services, database.server, terminate, [clientRoles(database)]);
}

export async function drainClients(services: Services, database: PlacedDatabase): Promise<boolean> {
  if (await waitForClients(services, database, PROXY_PATIENCE_MS)) return true;
  const idle = `state = 'idle' AND state_change < now() - interval '${PROXY_PATIENCE_MS / 2} ms'`;
  await endBackends(services, database, idle);
  return waitForClients(services, database, TRANSACTION_PATIENCE_MS);
}

export async function evictClients(services: Services, database: PlacedDatabase): Promise<void> {
  const deadline = performance.now() + EVICTION_PATIENCE_MS;
  do {
    await endBackends(services, database, 'true');
    if (await waitForClients(services, database, 100)) return;
  } while (performance.now() < deadline);
  throw new Error("The database's clients could not be disconnected.");
}

export function fenceForGood(services: Services, server: Server, names: string[]): Promise<void> {
  return withQuickClient(superuserLogin(services, server), async (client) => {
    const { rows } = await client.query<{ statement: string }>(CLOSING_STATEMENTS, [names]);
    if (rows.length > 0) await client.query(rows.map(({ statement }) => statement).join(';'));
    await client.query(END_SESSIONS, [names]);
  });
}
