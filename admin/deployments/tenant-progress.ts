import { z } from 'zod';
import { WHY_SKIPPED } from '../blueprints/goal.js';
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
        skip_reason: z.string().nullable().describe('Why it was skipped, for people'),
        storage_path: z.string().nullable().describe('Its backup from just before this deployment, while that is kept'),
        backup_taken_at: timestamp.nullable(),
        finished_at: timestamp.nullable(),
      }),
    ),
  }),
  async handle({ services: { catalog }, project, params, query }) {
    const { id, blueprint } = await requireDeployment(catalog, project.id, params.job_id);
    let turns = catalog
      .selectFrom('deployment_tenants as turn')
      .leftJoin('backups', (join) => join.onRef('backups.id', '=', 'backup_id').on('backups.status', '=', 'completed'))
      .select(['tenant_name as tenant_id', 'turn.status', 'turn.error', 'skip_reason', 'finished_at'])
      .select(['files', 'taken_at as backup_taken_at'])
      .where('deployment_id', '=', id);
    if (query.status) turns = turns.where('turn.status', '=', query.status);
    const { rows, page } = await paginate(turns, query, ['position', 'tenant_name']);
    const tenants = rows.map(({ files, skip_reason, ...turn }) => ({
      ...turn,
      skip_reason: skip_reason && WHY_SKIPPED[skip_reason],
      storage_path: files?.find((file) => file.blueprint === blueprint)?.key ?? null,
    }));
    return { ...page, tenants };
  },
});
