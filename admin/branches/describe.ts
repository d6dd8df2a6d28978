import { z } from 'zod';
import { routeName } from '../../shared/catalog/names.js';
import type { Project } from '../../shared/catalog/tables/accounts.js';
import { readConnection } from '../credentials/route-passwords.js';
import { timestamp } from '../http/fields.js';
import type { Caller } from '../http/route.js';
import type { Services } from '../services.js';
import { findBranch, MAIN, type RoutedBranch } from './store.js';

export const branchReply = z.object({
  name: z.string(),
  status: z.enum(['creating', 'active', 'resetting', 'failed']),
  protected: z.boolean(),
  from: z.record(z.string(), z.string()).nullable(),
  schema_only: z.boolean(),
  lifespan: z.string(),
  expires_at: timestamp.nullable(),
  storage_bytes: z.number(),
  over_quota: z.boolean(),
  last_error: z.string().optional(),
  database_url: z.string(),
  direct_url: z.string(),
  created_at: timestamp,
});

type BranchReply = z.infer<typeof branchReply>;

export async function describeBranch(services: Services, branch: RoutedBranch, caller: Caller): Promise<BranchReply> {
  const route = { id: branch.route_id, name: routeName.branch(branch.name), project_id: branch.project_id };
  const connection = await readConnection(services, { ...route, engine: branch.engine }, caller);
  const { name, status, schema_only, lifespan, expires_at, storage_bytes, over_quota, created_at } = branch;
  return {
    ...{ name, status, schema_only, lifespan, expires_at, storage_bytes, over_quota, created_at },
    protected: name === MAIN,
    from: branch.source,
    last_error: branch.last_error ?? undefined,
    database_url: connection.connection_string,
    direct_url: connection.direct_connection_string,
  };
}

/** Undefined until the project's provisioning has begun. */
export async function describeMainBranch(
  services: Services,
  project: Pick<Project, 'id'>,
  caller: Caller,
): Promise<BranchReply | undefined> {
  const main = await findBranch(services.catalog, project.id, MAIN);
  return main && describeBranch(services, main, caller);
}
