import type { RouteSettings } from '../../shared/catalog/route-settings.js';
import type { PlacedDatabase, Workspace } from '../../shared/catalog/tables/core.js';
import type { VersionPlace } from '../engine/schema.js';
import { allowTempObjects } from '../servers/databases.js';
import type { Services } from '../services.js';
import { type Draft, isEmpty } from './draft.js';
import { type Reviewer, requireReviewed } from './review.js';
import { type Sealed, sealPending } from './seal.js';
import { requireTenantMode } from './state.js';
import { createAtVersion, createFromTemplate, retireTemplates } from './templates.js';
import { readVersion, releasedVersion, releaseVersion } from './versions.js';

/** The newest version whose rollout has begun; for a blueprint's first tenant, all that the workspace holds. */
export async function versionForNewTenant(
  services: Services,
  workspace: Workspace,
  reviewer: Reviewer = {},
): Promise<Sealed> {
  requireTenantMode(workspace);
  const { catalog } = services;
  const tenants = catalog.selectFrom('tenant_databases').select('route_id').where('workspace_id', '=', workspace.id);
  if (await tenants.limit(1).executeTakeFirst())
    return { version: await releasedVersion(catalog, workspace.id), warnings: [] };
  const approve = (draft: Draft): void => {
    if (!isEmpty(draft)) requireReviewed(draft, reviewer);
  };
  const sealed = await sealPending(services, workspace, { projectId: workspace.project_id }, { approve });
  await releaseVersion(catalog, workspace.id, sealed.version);
  await retireTemplates(catalog, workspace.id);
  return sealed;
}

/** A tenant's database at a version, with the settings for its route. Call `keepDatabase` when it is put to use. */
export async function createTenantDatabase(
  services: Services,
  { ownerId, name, keepFor, ...place }: VersionPlace & { ownerId: string; name: string; keepFor?: string },
): Promise<{ database: PlacedDatabase; settings: Partial<RouteSettings> }> {
  const create = place.server.kind === 'shared' ? createFromTemplate : createAtVersion;
  const [database, { settings }, tenant] = await Promise.all([
    create(services, place, { kind: 'tenant', ownerId, name, keepFor }),
    readVersion(services.catalog, place.workspace.id, place.version),
    services.catalog.selectFrom('tenants').select('own_settings').where('id', '=', ownerId).executeTakeFirst(),
  ]);
  if ({ ...settings, ...tenant?.own_settings }.allow_temp_objects) await allowTempObjects(services, database, true);
  return { database, settings };
}
