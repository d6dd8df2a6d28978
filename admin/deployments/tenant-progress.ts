import { z } from 'zod';
import { timestamp, word } from '../http/fields.js';
import { pageQuery, pageReply, paginate } from '../http/pagination.js';
import { route } from '../http/route.js';
import { requireDeployment } from './describe.js';

const STATUSES = ['pending', 'deferred', 'completed', 'failed', 'skipped'] as const;

export const listDeploymentTenants = route({
  method: 'get',
  path: '/deployments/{job_id}/tenants',
  summary: "List a deployment's tenants in its order, each with its outcome",
  query: pageQuery.extend({ status: word(STATUSES).optional() }),
  reply: pageReply.extend({
    tenants: z.array(
      z.object({
        tenant_id: z.string(),
        status: z.enum(STATUSES),
        error: z.string().nullable(),
        finished_at: timestamp.nullable(),
      }),
    ),
  }),
  async handle({ services: { catalog }, project, params, query }) {
    const { id } = await requireDeployment(catalog, project.id, params.job_id);
    let turns = catalog
      .selectFrom('deployment_tenants as turn')
      .select(['tenant_name as tenant_id', 'turn.status', 'error', 'finished_at'])
      .where('deployment_id', '=', id);
    if (query.status) turns = turns.where('turn.status', '=', query.status);
    const { rows, page } = await paginate(turns, query, ['position', 'tenant_name']);
    return { ...page, tenants: rows };
  },
});
