import pg from 'pg';
import { PostgresError } from 'pg-error-enum';
import { isUnreachable } from '../../../../shared/catalog/errors.js';
import { withDefaults } from '../../../../shared/catalog/route-settings.js';
import type { Workspace } from '../../../../shared/catalog/tables/core.js';
import { SQLSTATE } from '../../../../shared/engines/postgres/sqlstate.js';
import { ApiError, clauseOf, codeOf } from '../../../../shared/errors.js';
import { workspaceDatabase, workspaceSettings } from '../../../blueprints/workspace-store.js';
import type { Services } from '../../../services.js';
import { withDatabase } from '../servers/connections.js';
import { runDiscardingRows } from './apply/steps.js';

const ALONE = ' A block or call that commits must be a step of its own.';

/**
 * Runs a step as it will run on tenants, and logs it in the same transaction, or afterwards if it commits in batches.
 * Resolves to its place in the queue.
 */
export async function runDataStep(services: Services, workspace: Workspace, statement: string): Promise<number> {
  const database = await workspaceDatabase(services.catalog, workspace.id);
  const { query_timeout_ms } = withDefaults(await workspaceSettings(services.catalog, workspace.id));
  return withDatabase(services, database, 'agent', async (client) => {
    const log = async (): Promise<number> => {
      const begin = "SELECT _tenantry.begin_data_step($1, current_setting('search_path')) AS position";
      return (await client.query(begin, [statement])).rows[0].position;
    };
    await client.query(`SET statement_timeout = ${query_timeout_ms}`);
    await client.query('BEGIN; SET CONSTRAINTS ALL DEFERRED');
    const position = await log();
    try {
      await runDiscardingRows(client, statement);
      await client.query('COMMIT');
      return position;
    } catch (error) {
      if (codeOf(error) !== PostgresError.INVALID_TRANSACTION_TERMINATION) throw failure(error, '');
    }
    await client.query('ROLLBACK');
    await client.query('SET tenantry.data_step = on');
    await runDiscardingRows(client, statement).catch((error: unknown) => {
      throw failure(
        error,
        codeOf(error) === PostgresError.INVALID_TRANSACTION_TERMINATION
          ? ALONE
          : ' What it had committed stays in the workspace.',
      );
    });
    return log();
  });
}

function failure(error: unknown, more: string): unknown {
  if (!(error instanceof pg.DatabaseError) || isUnreachable(error)) return error;
  const code = error.code === SQLSTATE.insufficientPrivilege ? 'permission_denied' : 'bad_request';
  return new ApiError(code, `The data step failed and was not queued: ${clauseOf(error)}.${more}`, {
    sqlstate: error.code,
  });
}
