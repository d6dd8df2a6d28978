import type { Catalog } from '../../shared/catalog/catalog.js';
import type { RouteSettings } from '../../shared/catalog/route-settings.js';
import type { StoredShape, Transactions } from '../../shared/catalog/tables/blueprints.js';
import type { SealedVersion } from '../engine/schema.js';

const FORMAT = 1;

export interface VersionHead {
  number: number;
  settings: Partial<RouteSettings>;
  history_digest: string;
  run: boolean;
  withdrawn_at: Date | null;
}

/** The newest version that is not withdrawn, or the one with that number. */
export function readVersion(catalog: Catalog, workspaceId: string, number?: number): Promise<VersionHead> {
  return catalog
    .selectFrom('blueprint_versions')
    .select(['number', 'settings', 'history_digest', 'run', 'withdrawn_at'])
    .where('workspace_id', '=', workspaceId)
    .$if(number !== undefined, (query) => query.where('number', '=', number ?? 0))
    .$if(number === undefined, (query) => query.where('withdrawn_at', 'is', null))
    .orderBy('number', 'desc')
    .limit(1)
    .executeTakeFirstOrThrow();
}

/** A withdrawn version keeps its number, so this may be more than one past the newest. */
export async function nextVersionNumber(catalog: Catalog, workspaceId: string): Promise<number> {
  const { last } = await catalog
    .selectFrom('blueprint_versions')
    .select((eb) => eb.fn.max('number').as('last'))
    .where('workspace_id', '=', workspaceId)
    .executeTakeFirstOrThrow();
  return last + 1;
}

/** How the version runs from now on, also on tenants that catch up later. */
export async function setTransactions(
  catalog: Catalog,
  workspaceId: string,
  number: number,
  transactions: Transactions,
): Promise<void> {
  await catalog
    .updateTable('blueprint_versions')
    .set({ transactions })
    .where('workspace_id', '=', workspaceId)
    .where('number', '=', number)
    .execute();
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

/** The versions after `from`, up to and with `to`, but for those that were withdrawn. */
export async function readSteps(
  catalog: Catalog,
  workspaceId: string,
  from: number,
  to: number,
): Promise<SealedVersion[]> {
  const versions = await catalog
    .selectFrom('blueprint_versions')
    .select(['number', 'steps', 'format', 'transactions', 'run', 'run_rows', 'settings'])
    .where('workspace_id', '=', workspaceId)
    .where('number', '>', from)
    .where('number', '<=', to)
    .where('withdrawn_at', 'is', null)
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
    .where('withdrawn_at', 'is', null)
    .executeTakeFirstOrThrow();
  return number ?? 0;
}
