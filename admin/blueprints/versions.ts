import type { Catalog } from '../../shared/catalog/catalog.js';
import type { RouteSettings } from '../../shared/catalog/route-settings.js';
import type { StoredShape } from '../../shared/catalog/tables/blueprints.js';
import type { VersionSteps } from './schema/apply.js';

const FORMAT = 1;

export interface VersionHead {
  number: number;
  settings: Partial<RouteSettings>;
  history_digest: string;
}

/** The newest version, or the one with that number. */
export function readVersion(catalog: Catalog, workspaceId: string, number?: number): Promise<VersionHead> {
  return catalog
    .selectFrom('blueprint_versions')
    .select(['number', 'settings', 'history_digest'])
    .where('workspace_id', '=', workspaceId)
    .$if(number !== undefined, (query) => query.where('number', '=', number ?? 0))
    .orderBy('number', 'desc')
    .limit(1)
    .executeTakeFirstOrThrow();
}

/** Version 1.0 has none. */
export async function readVersionShape(
  catalog: Catalog,
  workspaceId: string,
  number: number,
): Promise<StoredShape | null> {
  const { shape } = await catalog
    .selectFrom('blueprint_versions')
    .select('shape')
    .where('workspace_id', '=', workspaceId)
    .where('number', '=', number)
    .executeTakeFirstOrThrow();
  return shape;
}

/** The versions after `from`, up to and with `to`. */
export async function readSteps(
  catalog: Catalog,
  workspaceId: string,
  from: number,
  to: number,
): Promise<VersionSteps[]> {
  const versions = await catalog
    .selectFrom('blueprint_versions')
    .select(['number', 'steps', 'format'])
    .where('workspace_id', '=', workspaceId)
    .where('number', '>', from)
    .where('number', '<=', to)
    .orderBy('number')
    .execute();
  if (versions.some(({ format }) => format > FORMAT)) throw new Error('A newer Tenantry sealed this version; upgrade.');
  return versions;
}

/** From now on new tenants get this version, or a later one. */
export async function releaseVersion(catalog: Catalog, workspaceId: string, number: number): Promise<void> {
  await catalog
    .updateTable('blueprint_versions')
    .set({ released: true })
    .where('workspace_id', '=', workspaceId)
    .where('number', '=', number)
    .where('released', '=', false)
    .execute();
}

export async function releasedVersion(catalog: Catalog, workspaceId: string): Promise<number> {
  const { number } = await catalog
    .selectFrom('blueprint_versions')
    .select((eb) => eb.fn.max('number').as('number'))
    .where('workspace_id', '=', workspaceId)
    .where('released', '=', true)
    .executeTakeFirstOrThrow();
  return number ?? 0;
}
