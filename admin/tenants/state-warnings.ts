/** What a change of a tenant's state does, or leaves undone, that its user may not expect. */
import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Tenant } from '../../shared/catalog/tables/core.js';

export function suspensionWarnings({ was_suspended }: Tenant): string[] {
  return was_suspended
    ? ['It was suspended when it went to the trash, and now serves again; suspend it if it should not.']
    : [];
}

/** Branches of those branches hold its rows too. */
export async function branchesWithRowsOf(catalog: Catalog, tenantId: string): Promise<string[]> {
  const { rows } = await sql<{ name: string }>`
    WITH RECURSIVE copies AS (
      SELECT ${tenantId}::uuid AS id, NULL AS name
      UNION SELECT branches.id, branches.name FROM copies
      JOIN routes ON routes.owner_id = copies.id
      JOIN branches ON source_route_id = routes.id AND NOT schema_only)
    SELECT name FROM copies WHERE name IS NOT NULL ORDER BY name`.execute(catalog);
  return rows.map(({ name }) => name);
}

export async function deletionWarnings(catalog: Catalog, { id }: Tenant): Promise<string[]> {
  const names = await branchesWithRowsOf(catalog, id);
  return names.length > 0
    ? [`Copies of its data stay in these branches until you delete them: ${names.join(', ')}.`]
    : [];
}
