import type pg from 'pg';
import { familyRole } from '../../../../shared/engines/postgres/roles.js';

/** Tables whose row-level security lets no client of a tenant see a row. The workspace's admin owns them, and sees all. */
export async function readClosedTables(client: pg.Client, family: string): Promise<string[]> {
  const { rows } = await client.query<{ identity: string }>(
    `SELECT pg_catalog.format('%s.%I', relnamespace::pg_catalog.regnamespace, relname) AS identity
     FROM pg_catalog.pg_class c WHERE relrowsecurity AND NOT EXISTS (
       SELECT FROM pg_catalog.pg_policy, pg_catalog.unnest(polroles) role WHERE polrelid = c.oid AND polpermissive
         AND CASE role WHEN 0 THEN true ELSE pg_catalog.pg_has_role($1, role, 'USAGE') END)
     ORDER BY 1`,
    [familyRole(family, 'write')],
  );
  return rows.map(({ identity }) => identity);
}
