/** Call these after adding, in the same transaction. Each locks the project, so that two requests cannot both fit. */

import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Plan } from '../../shared/catalog/tables/accounts.js';
import { plural } from '../../shared/client/plural.js';
import { ApiError } from '../../shared/errors.js';

export async function checkTenantLimit(transaction: Catalog, projectId: string, plan: Plan, adding = 0): Promise<void> {
  if (plan.max_tenants === null) return;
  await lockLimits(transaction, projectId);
  const { count } = await transaction
    .selectFrom('tenants')
    .select((eb) => eb.fn.countAll<number>().as('count'))
    .where('project_id', '=', projectId)
    .where('status', '!=', 'partially_deleted')
    .executeTakeFirstOrThrow();
  if (count + adding <= plan.max_tenants) return;
  throw new ApiError(
    'forbidden',
    `This project's plan allows ${plural(plan.max_tenants, 'tenant')}, those in the trash included; delete one with ?hard=true, or ask the operator for a larger plan.`,
    { reason: 'max_tenants', max_tenants: plan.max_tenants },
  );
}

export async function checkServerLimit(transaction: Catalog, projectId: string, plan: Plan): Promise<void> {
  if (plan.max_dedicated_servers === null) return;
  await lockLimits(transaction, projectId);
  // A tenant that has two of an engine in a region is replacing one with the other.
  const { count } = await transaction
    .selectFrom('servers')
    .innerJoin('tenants', 'tenants.id', 'servers.tenant_id')
    .select(sql<number>`count(DISTINCT (tenant_id, engine, region))`.as('count'))
    .where('project_id', '=', projectId)
    .where('servers.status', '!=', 'removing')
    .executeTakeFirstOrThrow();
  if (count <= plan.max_dedicated_servers) return;
  throw new ApiError(
    'forbidden',
    `This project's plan allows ${plan.max_dedicated_servers} dedicated servers; use isolation level 1, or ask the operator for a larger plan.`,
  );
}

async function lockLimits(transaction: Catalog, projectId: string): Promise<void> {
  await sql`SELECT pg_advisory_xact_lock(hashtext(${`tenant limits ${projectId}`}))`.execute(transaction);
}
