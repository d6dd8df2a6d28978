/** A managed server gives no superuser. Tenantry's role there gets its rights by joining the roles that it makes. */

import type pg from 'pg';
import type { Server, ServerCapability } from '../../../../shared/catalog/tables/core.js';

/** Event triggers, subscriptions that run as another role, and switching WAL files all take a superuser. */
export const LACKED_WHEN_MANAGED: ServerCapability[] = ['workspaces', 'live_moves', 'recovery', 'superuser'];

export const MANAGED_WARNINGS = [
  'Without a superuser, schema changes cannot be captured there, so workspaces with a blueprint go to another server.',
  "A move to or from it holds the database's clients for the whole copy.",
  'It keeps no archive, so its tenants can be rolled back to a backup, but not recovered to a point in time.',
  'A constraint that old rows break is NOT VALID after a restore there, and a new large object is open only to the role that made it.',
];

const MISSING_RIGHTS = `
  SELECT name FROM pg_roles, LATERAL (VALUES ('CREATEDB', rolcreatedb), ('CREATEROLE', rolcreaterole),
    ('BYPASSRLS', rolbypassrls), ('INHERIT', rolinherit), ('pg_monitor', pg_has_role('pg_monitor', 'USAGE')),
    ('pg_signal_backend', pg_has_role('pg_signal_backend', 'USAGE'))) needed (name, held)
  WHERE rolname = current_user AND NOT rolsuper AND NOT held`;

export function isManaged({ lacks }: Pick<Server, 'lacks'>): boolean {
  return lacks.includes('superuser');
}

/** The attributes and predefined roles that the session's role still needs. */
export async function missingRights(client: pg.ClientBase): Promise<string[]> {
  return (await client.query<{ name: string }>(MISSING_RIGHTS)).rows.map(({ name }) => name);
}

/** Ends a CREATE ROLE. */
export function joinSql(server: Pick<Server, 'lacks'>): string {
  return isManaged(server) ? 'ROLE CURRENT_USER' : '';
}
