import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Project } from '../../shared/catalog/tables/accounts.js';
import { ApiError } from '../../shared/errors.js';
import { audit } from '../audit/record.js';
import { ensureMainBranch } from '../branches/lifecycle.js';
import { timestamp } from '../http/fields.js';
import { route } from '../http/route.js';
import { enqueue, type Job } from '../jobs/job.js';
import type { Services } from '../services.js';
import { STATUSES } from './fields.js';

/** How long a reply waits for the job. After that it says `creating`, and the caller polls. */
const PATIENCE_MS = 20_000;
const POLL_MS = 25;

export const provision: Job<{ projectId: string }> = {
  name: 'projects.provision',
  async run(services, { projectId }): Promise<void> {
    const project = await loadProject(services.catalog, projectId);
    if (project.status !== 'creating') return;
    await ensureMainBranch(services, project);
    await finish(services.catalog, projectId, null);
  },
  giveUp: (services, { projectId }, reason) => finish(services.catalog, projectId, reason),
};

function finish(catalog: Catalog, projectId: string, error: string | null): Promise<void> {
  return catalog.transaction().execute(async (transaction) => {
    const finished = await transaction
      .updateTable('projects')
      .set({ status: error === null ? 'active' : 'failed', last_error: error, updated_at: sql`now()` })
      .where((eb) => eb.and({ id: projectId, status: 'creating' }))
      .returning('id')
      .executeTakeFirst();
    if (!finished) return;
    if (error === null) await audit(transaction, { projectId }, 'project.provisioned');
    else await audit(transaction, { projectId }, 'project.provisioning_failed', { error });
  });
}

export function loadProject(catalog: Catalog, id: string): Promise<Project> {
  return catalog.selectFrom('projects').selectAll().where('id', '=', id).executeTakeFirstOrThrow();
}

export function startProvisioning(transaction: Catalog, projectId: string): Promise<void> {
  return enqueue(transaction, provision, { projectId }, { key: projectId });
}

/** The project once its job has ended, or as it stands when patience runs out. Never fails: the reply holds secrets. */
export async function awaitProvisioning({ catalog, signal }: Services, created: Project): Promise<Project> {
  const deadline = Date.now() + PATIENCE_MS;
  let project = created;
  while (project.status === 'creating' && Date.now() < deadline && !signal.aborted) {
    await sleep(POLL_MS);
    project = await loadProject(catalog, created.id).catch(() => created);
  }
  return project;
}

const provisioningReply = z.object({
  project_id: z.string(),
  status: z.enum(STATUSES),
  last_error: z.string().optional(),
  can_reprovision: z.boolean(),
  updated_at: timestamp,
});

function describeProvisioning({ id, status, last_error, updated_at }: Project): z.infer<typeof provisioningReply> {
  return {
    project_id: id,
    status,
    last_error: last_error ?? undefined,
    can_reprovision: status === 'failed',
    updated_at,
  };
}

export const provisioningStatus = route({
  method: 'get',
  path: '/projects/{id}/provisioning-status',
  summary: "How far a project's provisioning or deletion has come",
  afterDeletion: true,
  reply: provisioningReply,
  handle: async ({ services, project }) => describeProvisioning(await loadProject(services.catalog, project.id)),
});

const REFUSALS = {
  already_active: 'This project is provisioned already; there is nothing to drive again.',
  archived: 'This project is deleted; create a new one.',
  provisioning_in_progress: 'This project is being provisioned now; follow its provisioning-status.',
};

export const reprovision = route({
  method: 'post',
  path: '/projects/{id}/reprovision',
  summary: 'Drive a failed provisioning again',
  afterDeletion: true,
  reply: provisioningReply,
  async handle(request) {
    const { id } = request.project;
    const restarted = await request.services.catalog.transaction().execute(async (transaction) => {
      const row = transaction.selectFrom('projects').select(['status', 'deleted_at']).where('id', '=', id);
      const { status, deleted_at } = await row.forNoKeyUpdate().executeTakeFirstOrThrow();
      if (status !== 'failed') {
        const reason = deleted_at ? 'archived' : status === 'creating' ? 'provisioning_in_progress' : 'already_active';
        throw new ApiError('conflict', REFUSALS[reason], { reason });
      }
      await audit(transaction, request, 'project.reprovisioned');
      await startProvisioning(transaction, id);
      const restart = transaction
        .updateTable('projects')
        .set({ status: 'creating', last_error: null, updated_at: sql`now()` });
      return restart.where('id', '=', id).returningAll().executeTakeFirstOrThrow();
    });
    return describeProvisioning(await awaitProvisioning(request.services, restarted));
  },
});
