/** Keeping clients out of a database, and getting rid of those that are in. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { PlacedDatabase, Server } from '../../../../shared/catalog/tables/core.js';
import { account, LOGINS, type Login, loginName } from '../../../../shared/engines/mysql/roles.js';
import { superuserLogin } from '../../../servers/store.js';
import type { Services } from '../../../services.js';
import { quoteName } from '../quote.js';
import { endSessions, queryServer, rows, withServer } from '../servers/connections.js';
import { withQuickConnection } from '../servers/probe.js';
import { closeToAll, markOn } from './lifecycle.js';

const POLL_MS = 3;
/** A proxy that has not closed an idle backend by then is frozen or cut off. */
const PROXY_PATIENCE_MS = 700;
/** What running transactions get beyond that. */
const TRANSACTION_PATIENCE_MS = 600;
const EVICTION_PATIENCE_MS = 10_000;

/** A login that got past the fence just in time has no name in the list until it ends. */
const CLIENTS_PRESENT = `SELECT 1 FROM information_schema.PROCESSLIST
  WHERE USER IN (?) OR USER = 'unauthenticated user' AND TIME < 2 LIMIT 1`;
const IDLE = "COMMAND = 'Sleep' AND ID NOT IN (SELECT trx_mysql_thread_id FROM information_schema.INNODB_TRX)";
const STILL_OPEN = `SELECT SCHEMA_NAME AS name FROM information_schema.SCHEMATA_EXTENSIONS
  WHERE SCHEMA_NAME IN (?) AND OPTIONS NOT LIKE '%READ ONLY=1%'`;

/** A tenant's owner is the control plane's alone. */
function clientLogins({ kind }: PlacedDatabase): readonly Login[] {
  return kind === 'tenant' ? ['read', 'write'] : LOGINS;
}

export function clientNames(database: PlacedDatabase): string[] {
  return clientLogins(database).map((login) => loginName(database.name, login));
}

export async function setFenced(services: Services, database: PlacedDatabase, fenced: boolean): Promise<void> {
  const accounts = (fenced ? clientLogins(database) : LOGINS).map((login) => account(database.name, login));
  await queryServer(
    services,
    database.server,
    `ALTER USER ${accounts.join(', ')} ACCOUNT ${fenced ? 'LOCK' : 'UNLOCK'}`,
  );
}

/** Resolves to whether all clients' backends had gone within `patienceMs`. */
export async function waitForClients(
  services: Services,
  database: PlacedDatabase,
  patienceMs: number,
): Promise<boolean> {
  const deadline = performance.now() + patienceMs;
  while ((await queryServer(services, database.server, CLIENTS_PRESENT, [clientNames(database)])).length > 0) {
    if (performance.now() > deadline) return false;
    await sleep(POLL_MS);
  }
  return true;
}

/** Ends the clients' backends that meet a condition on the process list, rolling back what they have not committed. */
export function endBackends(services: Services, database: PlacedDatabase, condition: string): Promise<void> {
  return withServer(services, database.server, (connection) =>
    endSessions(connection, `USER IN (?) AND ${condition}`, [clientNames(database)]),
  );
}

export async function drainClients(services: Services, database: PlacedDatabase): Promise<boolean> {
  if (await waitForClients(services, database, PROXY_PATIENCE_MS)) return true;
  await endBackends(services, database, IDLE);
  return waitForClients(services, database, TRANSACTION_PATIENCE_MS);
}

export async function evictClients(services: Services, database: PlacedDatabase): Promise<void> {
  const deadline = performance.now() + EVICTION_PATIENCE_MS;
  do {
    await endBackends(services, database, 'TRUE');
    if (await waitForClients(services, database, 100)) return;
  } while (performance.now() < deadline);
  throw new Error("The database's clients could not be disconnected.");
}

export async function fenceForGood(services: Services, server: Server, names: string[]): Promise<void> {
  if (names.length === 0) return;
  await withQuickConnection(superuserLogin(services, server), async (connection) => {
    for (const { name } of await rows<{ name: string }>(connection, STILL_OPEN, [names])) {
      if (!(await markOn(connection, name))) continue;
      await closeToAll(connection, name);
      await connection.query(`ALTER DATABASE ${quoteName(name)} READ ONLY = 1`);
    }
  });
}
