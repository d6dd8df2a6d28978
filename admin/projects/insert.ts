import { sql } from 'kysely';
import type { z } from 'zod';
import { isLoopback, normalizeCidr } from '../../shared/addresses.js';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Project } from '../../shared/catalog/tables/accounts.js';
import { ApiError } from '../../shared/errors.js';
import { randomHex } from '../../shared/secrets/tokens.js';
import { type Actor, actorOf, audit, withPrevious } from '../audit/record.js';
import { type newProject, requireQuotaWithin } from './fields.js';
import { chooseNames } from './names.js';
import { startProvisioning } from './provision.js';

const MAX_PROJECTS = 1000;
const DEFAULT_QUOTA_GIB = 0.25;

interface Creator {
  actor: string;
  requestId: string;
  userId: string;
  address: string;
  organizationId: string;
  /** The organization's other projects, read under its lock. */
  siblings: Project[];
}

/** Records a project and queues its provisioning. */
export async function insertProject(
  transaction: Catalog,
  fields: z.infer<typeof newProject>,
  { actor, requestId, userId, address, organizationId, siblings }: Creator,
): Promise<Project> {
  if (siblings.length >= MAX_PROJECTS) {
    throw new ApiError('forbidden', `An organization may have ${MAX_PROJECTS} projects; delete one first.`);
  }
  // The default project's plan is handed down, or a new project would be a way out of it.
  const planName = siblings.find(({ is_default }) => is_default)?.plan ?? 'default';
  const plan = await transaction.selectFrom('plans').selectAll().where('name', '=', planName).executeTakeFirstOrThrow();
  const storage_quota_gib = fields.storage_quota_gib ?? Math.min(DEFAULT_QUOTA_GIB, plan.max_storage_quota_gib);
  requireQuotaWithin(plan, storage_quota_gib);
  const ownAddress = isLoopback(address) ? undefined : normalizeCidr(address);
  const values = {
    default_lifespan: fields.env === 'dev' ? '7d' : '1y',
    allowed_cidrs: ['127.0.0.0/8', '::1/128', ...(ownAddress ? [ownAddress] : [])],
    ...fields,
    ...chooseNames(fields, siblings),
    storage_quota_gib,
    is_default: siblings.length === 0 || fields.is_default === true,
    status: 'creating' as const,
    plan: planName,
    organization_id: organizationId,
    created_by: userId,
  };
  if (values.is_default) await demoteDefault(transaction, { actor, requestId }, organizationId);
  let project: Project | undefined;
  // Ids are short enough to collide.
  while (!project) {
    const insert = transaction.insertInto('projects').values({ ...values, id: `tdb_${randomHex(4)}` });
    project = await insert
      .onConflict((conflict) => conflict.column('id').doNothing())
      .returningAll()
      .executeTakeFirst();
  }
  const { id: projectId, name, slug, app_key, env, is_default } = project;
  await audit(transaction, { projectId, actor, requestId }, 'project.created', {
    name,
    slug,
    app_key,
    env,
    is_default,
  });
  await startProvisioning(transaction, projectId);
  return project;
}

/** The transaction commits only if it goes on to make another project the default. */
export async function demoteDefault(transaction: Catalog, who: Actor, organization_id: string): Promise<void> {
  const demotion = transaction.updateTable('projects').set({ is_default: false, updated_at: sql`now()` });
  const demoted = await demotion
    .where((eb) => eb.and({ organization_id, is_default: true }))
    .returning('id')
    .executeTakeFirst();
  const details = withPrevious({ is_default: false }, { is_default: true });
  if (demoted) await audit(transaction, { ...actorOf(who), projectId: demoted.id }, 'project.updated', details);
}
