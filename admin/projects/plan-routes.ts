import { sql } from 'kysely';
import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Plan } from '../../shared/catalog/tables/accounts.js';
import { ApiError } from '../../shared/errors.js';
import { audit } from '../audit/record.js';
import { timestamp } from '../http/fields.js';
import { pageQuery, pageReply, paginate } from '../http/pagination.js';
import { type ApiRoute, type Http, openRoute } from '../http/route.js';

const planName = z
  .string()
  .trim()
  .toLowerCase()
  .regex(/^[a-z0-9_-]{1,64}$/, 'must be 1 to 64 of a-z, 0-9, _ and -');
const limit = (least: number, of: string): z.ZodNullable<z.ZodInt32> =>
  z.int32().min(least).nullable().describe(`${of}; null is no limit`);

const limits = z.object({
  requests_per_minute: limit(1, "A project's API calls, on each admin node"),
  backups_per_hour: limit(0, 'Manual backups, but for tenants wholly on level 2'),
  max_tenants: limit(0, 'Per project'),
  max_dedicated_servers: limit(0, 'Per project'),
  max_storage_quota_gib: z
    .number()
    .positive()
    .describe("The ceiling of a project's storage_quota_gib; by default 5. Lowering it lowers the quotas above it"),
  token_requests_per_minute: limit(1, "Caps each Data API token's"),
  token_rows_per_query: limit(1, "Caps each Data API token's"),
  token_timeout_ms: limit(1, "Caps each Data API token's"),
});
const planReply = limits.extend({ name: z.string(), created_at: timestamp });

async function lockPlan(transaction: Catalog, name: string): Promise<Plan> {
  const plan = await transaction
    .selectFrom('plans')
    .selectAll()
    .where('name', '=', name)
    .forUpdate()
    .executeTakeFirst();
  if (plan) return plan;
  throw new ApiError('not_found', `There is no plan ${JSON.stringify(name)}; GET /plans lists them.`, {
    reason: 'no_such_plan',
    plan: name,
  });
}

/** Puts the projects whose `column` has this value under the plan as it now is. Resolves to how many there are. */
async function applyPlan(
  transaction: Catalog,
  http: Http,
  plan: Plan,
  column: 'id' | 'plan',
  value: string,
): Promise<number> {
  const projects = await transaction
    .updateTable('projects')
    .set({
      plan: plan.name,
      storage_quota_gib: sql`least(storage_quota_gib, ${plan.max_storage_quota_gib})`,
      updated_at: sql`now()`,
    })
    .where(column, '=', value)
    .where('deleted_at', 'is', null)
    .returning('id')
    .execute();
  for (const { id } of projects) {
    const origin = { projectId: id, actor: 'operator', requestId: http.get('requestId') };
    await audit(transaction, origin, 'project.plan_changed', { plan: plan.name, ...limits.parse(plan) });
  }
  return projects.length;
}

const listPlans = openRoute('operator', {
  method: 'get',
  path: '/plans',
  summary: 'List the plans',
  query: pageQuery,
  reply: pageReply.extend({ plans: z.array(planReply) }),
  async handle({ services, query }) {
    const { rows, page } = await paginate(services.catalog.selectFrom('plans').selectAll(), query, ['name']);
    return { plans: rows, ...page };
  },
});

const createPlan = openRoute('operator', {
  method: 'post',
  path: '/plans',
  summary: 'Define a plan',
  status: 201,
  // Strict, because a misspelt limit would be no limit.
  body: limits.partial().extend({ name: planName }).strict(),
  reply: planReply,
  async handle({ services, body }) {
    const insert = services.catalog.insertInto('plans').values(body).returningAll();
    const plan = await insert.onConflict((conflict) => conflict.doNothing()).executeTakeFirst();
    if (!plan)
      throw new ApiError('conflict', `Plan "${body.name}" exists; change it, or choose another name.`, {
        reason: 'plan_exists',
        plan: body.name,
      });
    return plan;
  },
});

const getPlan = openRoute('operator', {
  method: 'get',
  path: '/plans/{name}',
  summary: 'Show a plan',
  reply: planReply,
  handle: ({ services, params }) => lockPlan(services.catalog, params.name),
});

const updatePlan = openRoute('operator', {
  method: 'patch',
  path: '/plans/{name}',
  summary: 'Change a plan, for every project that is on it',
  body: limits.partial(),
  reply: planReply,
  handle: ({ services, http, params, body }) =>
    services.catalog.transaction().execute(async (transaction) => {
      const plan = { ...(await lockPlan(transaction, params.name)), ...body };
      if (Object.keys(body).length === 0) return plan;
      await transaction.updateTable('plans').set(body).where('name', '=', plan.name).execute();
      await applyPlan(transaction, http, plan, 'plan', plan.name);
      return plan;
    }),
});

const deletePlan = openRoute('operator', {
  method: 'delete',
  path: '/plans/{name}',
  summary: 'Delete a plan that no project is on',
  reply: planReply,
  handle: ({ services, params }) =>
    services.catalog.transaction().execute(async (transaction) => {
      const plan = await lockPlan(transaction, params.name);
      if (plan.name === 'default')
        throw new ApiError('bad_request', 'The default plan stays; PATCH changes its limits.', {
          reason: 'default_plan',
        });
      const users = transaction.selectFrom('projects').select('id').where('plan', '=', plan.name);
      const user = await users.where('deleted_at', 'is', null).limit(1).executeTakeFirst();
      if (user) throw new ApiError('conflict', `Project ${user.id} is on this plan; assign it another first.`);
      await transaction.updateTable('projects').set({ plan: 'default' }).where('plan', '=', plan.name).execute();
      await transaction.deleteFrom('plans').where('name', '=', plan.name).execute();
      return plan;
    }),
});

const assignPlan = openRoute('operator', {
  method: 'put',
  path: '/projects/{id}/plan',
  summary: 'Put a project on a plan',
  body: z.object({ plan: planName }),
  reply: z.object({ project_id: z.string(), plan: z.string() }),
  handle: ({ services, http, params, body }) =>
    services.catalog.transaction().execute(async (transaction) => {
      const assigned = await applyPlan(transaction, http, await lockPlan(transaction, body.plan), 'id', params.id);
      if (!assigned) throw new ApiError('not_found', 'There is no such project; give its id, such as tdb_0a1b2c3d.');
      return { project_id: params.id, plan: body.plan };
    }),
});

export const planRoutes: ApiRoute[] = [listPlans, createPlan, getPlan, updatePlan, deletePlan, assignPlan];
