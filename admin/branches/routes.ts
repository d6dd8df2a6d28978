import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import { plural } from '../../shared/client/plural.js';
import { mapLimited } from '../../shared/concurrency.js';
import { ApiError } from '../../shared/errors.js';
import { audit, withPrevious } from '../audit/record.js';
import { makePasswords, rotatePasswords, rotationBody } from '../credentials/route-passwords.js';
import { pageQuery, pageReply, paginate } from '../http/pagination.js';
import { type ApiRoute, type ProjectRequest, route } from '../http/route.js';
import { enqueue } from '../jobs/job.js';
import { databaseOfRoute } from '../servers/store.js';
import { copyBranch } from './copy.js';
import { branchReply, describeBranch } from './describe.js';
import { deleteBranch } from './lifecycle.js';
import { expiryAfter, lifespan } from './lifespan.js';
import { resolveSource, sourceInput } from './source.js';
import { findBranchById, insertBranch, MAIN, type RoutedBranch, requireBranch, selectBranches } from './store.js';

/** A copy that takes longer goes on after the reply, which then says `creating` or `resetting`. */
const WAIT_FOR_COPY_MS = 45_000;

const branchName = z
  .string()
  .trim()
  .max(31)
  .regex(
    /^[a-z](?!.*__)([a-z0-9_-]*[a-z0-9-])?$/,
    'must be a-z, 0-9, _ and -, with a letter first, no __ and no _ last',
  );

const create = route({
  method: 'post',
  path: '/projects/{id}/branches',
  summary: 'Create a branch: a full copy of main, another branch, a workspace, a tenant or a backup',
  status: 201,
  body: z.object({
    name: branchName,
    lifespan: lifespan.optional(),
    from: sourceInput.optional(),
    schema_only: z.boolean().default(false),
  }),
  reply: branchReply,
  async handle(request) {
    const { services, project, body } = request;
    const source = await resolveSource(request, body.from);
    const { engine } = (await databaseOfRoute(services.catalog, source.source_route_id)).server;
    const passwords = await makePasswords(services, project);
    const span = body.lifespan ?? project.default_lifespan;
    const fields = { name: body.name, schema_only: body.schema_only, lifespan: span, source: source.source };
    const id = await services.catalog.transaction().execute(async (transaction) => {
      const project_id = project.id;
      const branchId = await insertBranch(
        transaction,
        { ...fields, ...source, engine, project_id, expires_at: expiryAfter(span) },
        passwords,
      );
      if (!branchId) throw new ApiError('conflict', `A branch named "${body.name}" exists; choose another name.`);
      await requireRoom(transaction, project.id);
      await enqueue(transaction, copyBranch, { branchId }, { key: branchId });
      await audit(transaction, request, 'branch.created', fields);
      return branchId;
    });
    return describeWhenCopied(request, id);
  },
});

/** Counts the new branch too. The lock makes concurrent creations count each other. */
async function requireRoom(transaction: Catalog, projectId: string): Promise<void> {
  const project = transaction.selectFrom('projects').selectAll().where('id', '=', projectId).forNoKeyUpdate();
  const { max_branches, storage_quota_gib, status } = await project.executeTakeFirstOrThrow();
  if (status === 'deleting' || status === 'deleted') throw new ApiError('conflict', 'This project is being deleted.');
  const branches = await selectBranches(transaction).where('branches.project_id', '=', projectId).execute();
  if (branches.length > max_branches) {
    const message = `This project has its ${plural(max_branches, 'branch', 'branches')}, main included; delete one, or raise max_branches.`;
    throw new ApiError('forbidden', message, { reason: 'max_branches', max_branches });
  }
  if (branches.reduce((sum, branch) => sum + branch.storage_bytes, 0) > storage_quota_gib * 2 ** 30) {
    const message = `This project's branches are over their storage quota of ${storage_quota_gib} GiB; free space, or raise storage_quota_gib.`;
    throw new ApiError('forbidden', message, { reason: 'storage_quota', storage_quota_gib });
  }
}

async function describeWhenCopied(
  { services, caller }: ProjectRequest,
  id: string,
): Promise<z.infer<typeof branchReply>> {
  const startedAt = performance.now();
  for (;;) {
    const branch = await findBranchById(services.catalog, id);
    if (!branch) throw new ApiError('conflict', 'The branch was deleted, or expired, while it was being copied.');
    const waited = performance.now() - startedAt;
    if (branch.status === 'active' || branch.status === 'failed' || waited > WAIT_FOR_COPY_MS) {
      return describeBranch(services, branch, caller);
    }
    await sleep(10 + waited / 40);
  }
}

const list = route({
  method: 'get',
  path: '/projects/{id}/branches',
  summary: 'List branches',
  query: pageQuery,
  reply: pageReply.extend({ branches: z.array(branchReply) }),
  async handle({ services, project, caller, query }) {
    const ofProject = selectBranches(services.catalog).where('branches.project_id', '=', project.id);
    const { rows, page } = await paginate(ofProject, query, ['branches.created_at', 'branches.id']);
    return { branches: await mapLimited(rows, 2, (row) => describeBranch(services, row, caller)), ...page };
  },
});

const read = route({
  method: 'get',
  path: '/projects/{id}/branches/{name}',
  summary: 'Read a branch',
  reply: branchReply,
  handle: async (request) =>
    describeBranch(request.services, await requireBranch(request, request.params.name), request.caller),
});

const update = route({
  method: 'patch',
  path: '/projects/{id}/branches/{name}',
  summary: 'Give a branch a new lifespan, counted from now',
  body: z.object({ lifespan: lifespan.optional() }),
  reply: branchReply,
  async handle(request) {
    const { services, body } = request;
    const branch = await requireBranch(request, request.params.name);
    if (!body.lifespan) return describeBranch(services, branch, request.caller);
    if (body.lifespan !== 'forever') refuseMain(branch, 'given a lifespan');
    const change = { lifespan: body.lifespan, expires_at: expiryAfter(body.lifespan) };
    await services.catalog.transaction().execute(async (transaction) => {
      await transaction.updateTable('branches').set(change).where('id', '=', branch.id).execute();
      await audit(transaction, request, 'branch.updated', { name: branch.name, ...withPrevious(change, branch) });
    });
    return describeBranch(services, { ...branch, ...change }, request.caller);
  },
});

const remove = route({
  method: 'delete',
  path: '/projects/{id}/branches/{name}',
  summary: 'Delete a branch and its data',
  reply: z.object({ name: z.string(), status: z.literal('deleted') }),
  async handle(request) {
    const branch = await requireBranch(request, request.params.name);
    refuseMain(branch, 'deleted');
    await deleteBranch(request.services, request, branch, 'branch.deleted');
    return { name: branch.name, status: 'deleted' as const };
  },
});

const reset = route({
  method: 'post',
  path: '/projects/{id}/branches/{name}/reset',
  summary: "Replace a branch's data with a new copy of its source; its URLs stay",
  reply: branchReply,
  async handle(request) {
    const branch = await requireBranch(request, request.params.name);
    refuseMain(branch, 'reset');
    if (!branch.source_route_id) {
      throw new ApiError('conflict', `The source of "${branch.name}" was deleted; create a new branch from another.`);
    }
    await request.services.catalog.transaction().execute(async (transaction) => {
      await transaction
        .updateTable('branches')
        .set({ status: branch.database_id ? 'resetting' : 'creating', last_error: null })
        .where('id', '=', branch.id)
        .where('status', 'in', ['active', 'failed'])
        .returning('id')
        .executeTakeFirstOrThrow(
          () => new ApiError('conflict', `Branch "${branch.name}" is being copied; wait until it is active.`),
        );
      await enqueue(transaction, copyBranch, { branchId: branch.id }, { key: branch.id });
      await audit(transaction, request, 'branch.reset', { name: branch.name });
    });
    return describeWhenCopied(request, branch.id);
  },
});

const rotate = route({
  method: 'post',
  path: '/projects/{id}/branches/{name}/rotate-password',
  summary: "Replace a branch's own passwords",
  body: rotationBody,
  reply: branchReply,
  async handle(request) {
    const { services, body } = request;
    const branch = await requireBranch(request, request.params.name);
    const passwords = await makePasswords(services, request.project);
    await services.catalog.transaction().execute(async (transaction) => {
      await rotatePasswords(transaction, branch.route_id, passwords, body.grace_seconds);
      await audit(transaction, request, 'branch.password_rotated', { name: branch.name, ...body });
    });
    return describeBranch(services, branch, request.caller);
  },
});

function refuseMain(branch: RoutedBranch, action: string): void {
  if (branch.name !== MAIN) return;
  const message = `The main branch is protected and cannot be ${action}; work on a branch of it instead.`;
  throw new ApiError('bad_request', message, { reason: 'protected_branch' });
}

export const branchRoutes: ApiRoute[] = [create, list, read, update, remove, reset, rotate];
