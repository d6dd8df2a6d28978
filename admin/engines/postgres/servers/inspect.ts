import type pg from 'pg';

/** The `cluster_name` of an embedded cluster that holds the catalog and no tenants. */
export const CATALOG_CLUSTER_NAME = 'tenantry catalog';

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
