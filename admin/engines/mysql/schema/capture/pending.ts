import type { Catalog } from '../../../../../shared/catalog/catalog.js';
import type { Change } from '../../../../../shared/catalog/tables/blueprints.js';

/** What the workspace has run beyond its newest version, in order. */
export function pendingSchemaChanges(catalog: Catalog, workspaceId: string): Promise<Change[]> {
  return catalog
    .selectFrom('workspace_changes')
    .selectAll()
    .where('workspace_id', '=', workspaceId)
    .where('kind', '=', 'schema')
    .where('state', 'in', ['queued', 'omitted'])
    .orderBy('position')
    .execute();
}
