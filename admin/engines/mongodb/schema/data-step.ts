import { withDefaults } from '../../../../shared/catalog/route-settings.js';
import type { Workspace } from '../../../../shared/catalog/tables/core.js';
import { ApiError, clauseOf } from '../../../../shared/errors.js';
import { queueDataStep } from '../../../blueprints/queue.js';
import { withTimeLimit } from '../../../blueprints/stepwise/scratch.js';
import { workspaceDatabase, workspaceSettings } from '../../../blueprints/workspace-store.js';
import { StepFailure } from '../../../engine/schema.js';
import type { Services } from '../../../services.js';
import { collect } from './capture/collect.js';
import { stepEngine } from './runner.js';

/** Runs a step as it will run on tenants, and queues it. Resolves to its place in the queue. */
export async function runDataStep(services: Services, workspace: Workspace, statement: string): Promise<number> {
  const { catalog } = services;
  const database = await workspaceDatabase(catalog, workspace.id);
  const { query_timeout_ms } = withDefaults(await workspaceSettings(catalog, workspace.id));
  await withTimeLimit(stepEngine, services, database, query_timeout_ms, (runner) =>
    runner.runStep({ sql: statement, kind: 'data', settings: {} }),
  ).catch((error: unknown) => {
    if (!(error instanceof StepFailure)) throw error;
    throw new ApiError('bad_request', `The data step failed and was not queued: ${clauseOf(error)}.`, {
      errno: Number(error.code),
    });
  });
  await collect(services, database);
  return catalog.transaction().execute((transaction) => queueDataStep(transaction, workspace.id, statement));
}
