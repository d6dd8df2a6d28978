import type { Insertable, SelectQueryBuilder } from 'kysely';
import type { Catalog, Tables } from '../../shared/catalog/catalog.js';
import { routeName } from '../../shared/catalog/names.js';
import type { Branch } from '../../shared/catalog/tables/branches.js';
import { type NewPassword, storePasswords } from '../credentials/route-passwords.js';
import { engineOf } from '../engine.js';
import { requireReach } from '../http/reach.js';
import type { ProjectRequest } from '../http/route.js';

export const MAIN = 'main';

export interface RoutedBranch extends Branch {
  route_id: string;
  database_id: string | null;
  over_quota: boolean;
}

export function selectBranches(catalog: Catalog): SelectQueryBuilder<Tables, 'branches' | 'routes', RoutedBranch> {
  return catalog
    .selectFrom('branches')
    .innerJoin('routes', 'routes.owner_id', 'branches.id')
    .selectAll('branches')
    .select(['routes.id as route_id', 'routes.database_id', 'routes.over_quota']);
}

export function findBranch(catalog: Catalog, projectId: string, name: string): Promise<RoutedBranch | undefined> {
  const ofProject = selectBranches(catalog).where('branches.project_id', '=', projectId);
  return ofProject.where('branches.name', '=', name).executeTakeFirst();
}

export function findBranchById(catalog: Catalog, id: string): Promise<RoutedBranch | undefined> {
  return selectBranches(catalog).where('branches.id', '=', id).executeTakeFirst();
}

export async function requireBranch(request: ProjectRequest, name: string): Promise<RoutedBranch> {
  return requireReach(request, 'branch', name, await findBranch(request.services.catalog, request.project.id, name));
}

/** A branch with its route and passwords, and as yet no database. Resolves to its id, or undefined if the name is taken. */
export async function insertBranch(
  transaction: Catalog,
  fields: Omit<Insertable<Tables['branches']>, 'status'>,
  passwords: NewPassword[],
): Promise<string | undefined> {
  const branch = await transaction
    .insertInto('branches')
    .values({ ...fields, status: 'creating' })
    .onConflict((conflict) => conflict.doNothing())
    .returning(['id', 'engine'])
    .executeTakeFirst();
  if (!branch) return undefined;
  const settings = engineOf(branch).descriptor.initialSettings;
  const route = await transaction
    .insertInto('routes')
    .values({
      project_id: fields.project_id,
      name: routeName.branch(fields.name),
      kind: 'branch',
      owner_id: branch.id,
      settings,
    })
    .returning('id')
    .executeTakeFirstOrThrow();
  await storePasswords(transaction, route.id, passwords);
  return branch.id;
}
