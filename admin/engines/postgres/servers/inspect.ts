import type pg from 'pg';
import { connectClient } from '../../../../shared/catalog/catalog.js';
import { listHosts, type ServerLogin } from '../../../../shared/catalog/server-address.js';
import { SQLSTATE } from '../../../../shared/engines/postgres/sqlstate.js';
import { ApiError, codeOf, messageOf } from '../../../../shared/errors.js';
import { atPrimary, clientConfig } from './server-url.js';

/** The `cluster_name` of an embedded cluster that holds the catalog and no tenants. */
export const CATALOG_CLUSTER_NAME = 'tenantry catalog';
const QUERY_TIMEOUT_MS = 15_000;

export interface ServerFacts {
  catalogOnly: boolean;
  major: number;
  superuser: boolean;
  systemId: string;
  maxConnections: number;
  reservedConnections: number;
}

export async function inspectServer(client: pg.ClientBase): Promise<ServerFacts> {
  const { rows } = await client.query<ServerFacts>(`SELECT
    current_setting('cluster_name') = '${CATALOG_CLUSTER_NAME}' AS "catalogOnly",
    current_setting('server_version_num')::int / 10000 AS major,
    current_setting('is_superuser')::bool AS superuser,
    (SELECT system_identifier::text FROM pg_control_system()) AS "systemId",
    current_setting('max_connections')::int AS "maxConnections",
    current_setting('superuser_reserved_connections')::int
      + coalesce(current_setting('reserved_connections', true)::int, 0) AS "reservedConnections"`);
  return rows[0] as ServerFacts;
}

/** The backends that proxies may hold on a server, leaving room for the control plane, which uses the first most. */
export function backendBudget(
  facts: Pick<ServerFacts, 'maxConnections' | 'reservedConnections'>,
  { isFirst }: { isFirst: boolean },
): number {
  const [share, least, most] = isFirst ? [0.35, 12, 60] : [0.2, 5, 25];
  const controlPlane = Math.min(Math.max(Math.round(facts.maxConnections * share), least), most);
  return Math.max(facts.maxConnections - facts.reservedConnections - controlPlane, 1);
}

export interface LoggedIn {
  /** The caller ends it. */
  client: pg.Client;
  login: ServerLogin;
}

/** `url` is where the login came from, if it is new. */
export async function logIn(given: ServerLogin, url?: string): Promise<LoggedIn> {
  const connect = async (listed: ServerLogin): Promise<LoggedIn> => {
    const login = await atPrimary(listed);
    return { client: await connectClient({ ...clientConfig(login), query_timeout: QUERY_TIMEOUT_MS }), login };
  };
  const { address } = given;
  try {
    return await connect(given).catch((error: unknown) => {
      // A server on this host is tried without TLS first, but may insist on it.
      const mayEncrypt = address.sslmode === 'disable' && url?.includes('sslmode=disable') === false;
      if (!mayEncrypt || codeOf(error) !== SQLSTATE.invalidAuthorization) throw error;
      return connect({ ...given, address: { ...address, sslmode: 'require' } }).catch((second: unknown) =>
        Promise.reject(codeOf(second) ? second : error),
      );
    });
  } catch (error) {
    const where = listHosts(address).join();
    throw new ApiError('bad_request', `Cannot log in to PostgreSQL at ${where} (${messageOf(error)}); check the URL.`, {
      reason: 'server_login_failed',
    });
  }
}
