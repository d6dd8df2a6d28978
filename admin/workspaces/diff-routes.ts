import { sql } from 'kysely';
import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Change } from '../../shared/catalog/tables/blueprints.js';
import type { Workspace } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import type { EventType } from '../audit/events.js';
import { audit } from '../audit/record.js';
import { collectChanges, lockQueue, losesData, setState } from '../blueprints/queue.js';
import { changeBehind, migrationWarnings, readReview, whyUndecided } from '../blueprints/review.js';
import { settingWarnings } from '../blueprints/settings.js';
import { blueprintState, requireTenantMode } from '../blueprints/state.js';
import { temporaryStepsFor } from '../blueprints/temporary-steps.js';
import type { UndecidedStep } from '../blueprints/undecided-steps.js';
import { requireComplete } from '../blueprints/undecided-steps.js';
import { versionName } from '../blueprints/version-name.js';
import { type RoutedWorkspace, requireWorkspace } from '../blueprints/workspace-store.js';
import { engineOf } from '../engine.js';
import { isUuid, timestamp } from '../http/fields.js';
import { type ProjectRequest, route } from '../http/route.js';

type ChangeRequest = ProjectRequest<unknown, unknown, 'id' | 'change_id'>;

const stateReply = z.object({ blueprint: z.string(), version: z.string(), undeployed_changes: z.number() });
const decisionReply = stateReply.extend({ id: z.string(), statement: z.string() });

export const readDiff = route({
  method: 'get',
  path: '/workspaces/{id}/diff',
  summary: 'List what the next version will hold, and the data steps that await a decision',
  reach: 'workspace',
  reply: stateReply.extend({
    digest: z.string().describe('Changes with anything that could reach tenants'),
    warnings: z.array(z.string()),
    changes: z.array(
      z.object({
        id: z.string(),
        kind: z.enum(['schema', 'data']),
        statement: z.string(),
        created_at: timestamp,
        warnings: z.array(z.string()),
        loses_data: z.boolean(),
        withdrawn: z.boolean().describe('It comes from a withdrawn version, and stops sealing until it is decided'),
      }),
    ),
    data_steps: z.array(
      z.object({
        id: z.string(),
        statement: z.string(),
        before_change: z.string().nullable().describe('The change that followed it, if any'),
        created_at: timestamp,
        kept: z.boolean(),
        blocks_sealing: z.boolean().describe('It must be kept or dismissed first; `note` says why'),
        left_out_of: z.string().nullable().describe('The newest version, if that was sealed without it'),
        note: z.string(),
      }),
    ),
  }),
  async handle(request) {
    const { services } = request;
    const workspace = requireTenantMode(await requireWorkspace(request, request.params.id));
    const state = await blueprintState(services, workspace);
    const review = await readReview(services.catalog, workspace);
    const queue = review.changes;
    const undecided = review.steps.filter(({ needed }) => needed);
    const { statements, workspaces } = engineOf(workspace).schema;
    const warnings =
      (await workspaces.warnings?.(services, workspace, queue, undecided)) ?? statements.warningsOf(queue);
    const kept = queue.filter(({ facts }) => facts.automatic).map((step): UndecidedStep => ({ ...step, needed: true }));
    return {
      ...state,
      digest: review.digest,
      warnings: [
        ...migrationWarnings(review),
        ...settingWarnings(review.previous.settings, review.settings, review.withdrawnSettings),
      ],
      changes: queue.map(({ id, kind, statement, created_at, facts }, index) => ({
        id,
        kind,
        statement,
        created_at,
        warnings: warnings[index] ?? [],
        loses_data: losesData(warnings[index] ?? []),
        withdrawn: facts.withdrawn ?? false,
      })),
      data_steps: [...kept, ...review.steps]
        .sort((a, b) => a.position - b.position)
        .map((step) => ({
          id: step.id,
          statement: step.statement,
          before_change: changeBehind(review, step),
          created_at: step.created_at,
          kept: step.state === 'queued',
          blocks_sealing: step.block !== undefined,
          left_out_of: step.version === null ? null : versionName(step.version),
          note: step.state === 'queued' ? 'It is part of a migration.' : whyUndecided(review, step),
        })),
    };
  },
});

export const addDataStep = route({
  method: 'post',
  path: '/workspaces/{id}/diff',
  summary: 'Run a data step in the workspace, and queue it for tenants',
  reach: 'workspace',
  body: z.object({ statement: z.string() }),
  reply: decisionReply,
  async handle(request) {
    const { services } = request;
    const workspace = requireTenantMode(await requireWorkspace(request, request.params.id));
    const { statements, workspaces } = engineOf(workspace).schema;
    const statement = statements.checkDataStep(request.body.statement);
    const position = await workspaces.runDataStep(services, workspace, statement);
    const state = await blueprintState(services, workspace);
    const { id } = await services.catalog
      .selectFrom('workspace_changes')
      .select('id')
      .where('workspace_id', '=', workspace.id)
      .where('position', '=', position)
      .executeTakeFirstOrThrow();
    await audit(services.catalog, request, 'workspace.data_step.added', { name: workspace.name, change_id: id });
    return { ...state, id, statement };
  },
});

export const keepDataStep = route({
  method: 'post',
  path: '/workspaces/{id}/diff/{change_id}/keep',
  summary: 'Queue one of data_steps in its place, or another statement there instead; or keep a withdrawn change',
  reach: 'workspace',
  body: z.object({ statement: z.string().optional() }),
  reply: decisionReply,
  handle: (request) =>
    decide(request, 'workspace.data_step.kept', async (change, transaction, workspace) => {
      const { checkDataStep } = engineOf(workspace).schema.statements;
      const { statement } = request.body;
      const { withdrawn, ...facts } = change.facts;
      if (change.kind === 'schema') {
        if (withdrawn && statement === undefined) return { state: 'queued', facts };
        throw new ApiError('bad_request', 'That is a schema change, which is queued already; keep a data step.');
      }
      if (statement === undefined && change.state === 'undecided') requireComplete(workspace, change);
      const kept = { ...change, statement: statement === undefined ? change.statement : checkDataStep(statement) };
      await setState(transaction, await temporaryStepsFor(transaction, workspace, [kept]), 'queued');
      return { state: 'queued', statement: kept.statement, facts };
    }),
});

export const dismissChange = route({
  method: 'delete',
  path: '/workspaces/{id}/diff/{change_id}',
  summary: 'Take a change off the queue, or dismiss a data step; the workspace keeps its effect',
  reach: 'workspace',
  reply: decisionReply,
  handle: (request) =>
    decide(request, 'workspace.change.dismissed', ({ kind }) => ({
      state: kind === 'schema' ? 'omitted' : 'discarded',
    })),
});

export const revertChangeRoute = route({
  method: 'post',
  path: '/workspaces/{id}/diff/{change_id}/revert',
  summary: 'Undo a pending change in the workspace, and take it off the queue',
  reach: 'workspace',
  reply: decisionReply,
  async handle(request) {
    const { services, params } = request;
    const workspace = requireTenantMode(await requireWorkspace(request, params.id));
    await collectChanges(services, workspace);
    const change = await requirePending(services.catalog, workspace, params.change_id);
    return engineOf(workspace).schema.workspaces.revert(services, workspace, change, (commit) =>
      decide(request, 'workspace.change.reverted', async (_, transaction) => {
        const route = transaction.updateTable('routes').where('id', '=', workspace.route_id);
        await route.set({ schema_epoch: sql`schema_epoch + 1` }).execute();
        await commit();
        return { state: 'discarded' };
      }),
    );
  },
});

type Decision = Pick<Change, 'state'> & Partial<Pick<Change, 'statement' | 'facts'>>;

async function decide(
  request: ChangeRequest,
  event: EventType,
  choose: (change: Change, transaction: Catalog, workspace: Workspace) => Decision | Promise<Decision>,
): Promise<z.infer<typeof decisionReply>> {
  const { services, params } = request;
  const workspace = requireTenantMode(await requireWorkspace(request, params.id));
  const decided = await services.catalog.transaction().execute(async (transaction) => {
    await lockQueue(transaction, workspace.id);
    const change = await requirePending(transaction, workspace, params.change_id);
    await audit(transaction, request, event, { name: workspace.name, change_id: change.id });
    return transaction
      .updateTable('workspace_changes')
      .set({ ...(await choose(change, transaction, workspace)), version: null })
      .where('id', '=', change.id)
      .returning(['id', 'statement'])
      .executeTakeFirstOrThrow();
  });
  return { ...(await blueprintState(services, workspace)), ...decided };
}

async function requirePending(catalog: Catalog, workspace: RoutedWorkspace, id: string): Promise<Change> {
  const pending = catalog
    .selectFrom('workspace_changes')
    .selectAll()
    .where('workspace_id', '=', workspace.id)
    .where('state', 'in', ['queued', 'undecided']);
  const change = isUuid(id) && (await pending.where('id', '=', id).executeTakeFirst());
  if (change) return change;
  throw new ApiError(
    'not_found',
    `Change "${id}" is not pending, and one that is in a version stays there; see GET /workspaces/${workspace.name}/diff.`,
    { reason: 'not_pending', blueprint: workspace.name },
  );
}
