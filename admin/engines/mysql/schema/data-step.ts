import { withDefaults } from '../../../../shared/catalog/route-settings.js';
import type { Workspace } from '../../../../shared/catalog/tables/core.js';
import { ApiError, clauseOf } from '../../../../shared/errors.js';
import { queueDataStep } from '../../../blueprints/queue.js';
import { interruptAfter } from '../../../blueprints/stepwise/scratch.js';
import { workspaceDatabase, workspaceSettings } from '../../../blueprints/workspace-store.js';
import { StepFailure } from '../../../engine/schema.js';
import type { Services } from '../../../services.js';
import { rows, withDatabase } from '../servers/connections.js';
import { collect } from './capture/collect.js';
import { runnerOf } from './runner.js';
import { portable } from './statements/text.js';

const DENIED = ['1044', '1142', '1143', '1227', '1370'];

/** Runs a step as it will run on tenants, and queues it. Resolves to its place in the queue. */
export async function runDataStep(services: Services, workspace: Workspace, given: string): Promise<number> {
  const { catalog } = services;
  const database = await workspaceDatabase(catalog, workspace.id);
  const { query_timeout_ms } = withDefaults(await workspaceSettings(catalog, workspace.id));
  const statement = portable(given, database.name);
  return withDatabase(services, database, 'owner', async (connection) => {
    const runner = runnerOf(services, database, connection);
    const [settings = {}] = await rows<Record<string, string>>(connection, 'SELECT @@time_zone AS time_zone');
    await connection.query('START TRANSACTION');
    try {
      await interruptAfter(runner, query_timeout_ms, () => runner.runStep({ sql: statement, kind: 'data', settings }));
    } catch (error) {
      if (!(error instanceof StepFailure)) throw error;
      const code = DENIED.includes(error.code ?? '') ? 'permission_denied' : 'bad_request';
      throw new ApiError(code, `The data step failed and was not queued: ${clauseOf(error)}.`, {
        sqlstate: error.sqlstate,
      });
    }
    await collect(services, database);
    return catalog.transaction().execute(async (transaction) => {
      const position = await queueDataStep(transaction, workspace.id, statement, settings);
      await connection.query('COMMIT');
      return position;
    });
  });
}
