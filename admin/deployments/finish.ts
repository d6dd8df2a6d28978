import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Deployment } from '../../shared/catalog/tables/blueprints.js';
import { audit } from '../audit/record.js';
import { versionName } from '../blueprints/version-name.js';
import { findRunner } from './command/runs.js';
import { SERVES_WITHOUT_IT } from './describe.js';

export const RUNNER_GONE =
  'The tenantry process that ran its command stopped before the end. To go on: tenantry deployments retry, with --run.';

/** Ends a running deployment by its tenants' outcomes. While a tenant serves without the version, it waits instead. */
export async function finishDeployment(transaction: Catalog, deployment: Deployment): Promise<void> {
  const { id, version, dry_run, runner_id } = deployment;
  const running = transaction.selectFrom('deployments').select('id').where('id', '=', id);
  if (!(await running.where('status', '=', 'running').forNoKeyUpdate().executeTakeFirst())) return;
  await sql`UPDATE deployment_tenants SET status = 'skipped', skip_reason = 'deleted', finished_at = now()
    WHERE deployment_id = ${id} AND status = 'pending' AND NOT EXISTS (SELECT FROM tenant_databases used
      WHERE used.tenant_id = deployment_tenants.tenant_id AND workspace_id = ${deployment.workspace_id})`.execute(
    transaction,
  );
  const { failed, serving } = await transaction
    .selectFrom('deployment_tenants as turn')
    .select(sql<boolean | null>`bool_or(status IN ('failed', 'pending'))`.as('failed'))
    .select(sql<boolean | null>`bool_or(${SERVES_WITHOUT_IT})`.as('serving'))
    .where('deployment_id', '=', id)
    .executeTakeFirstOrThrow();
  const row = transaction.updateTable('deployments').where('id', '=', id);
  if (serving && !failed && !dry_run) return void (await row.set({ waiting: true }).execute());

  const status = failed ? 'failed' : 'completed';
  await row.set({ status, waiting: false, finished_at: sql`now()` }).execute();
  if (failed && runner_id && !(await findRunner(transaction, runner_id))) {
    await row.set({ warnings: sql`array_append(warnings, ${RUNNER_GONE})` }).execute();
  }
  const workspace = transaction.selectFrom('workspaces').selectAll().where('id', '=', deployment.workspace_id);
  const { name, project_id } = await workspace.executeTakeFirstOrThrow();
  const details = { job_id: id, blueprint: name, version: versionName(version) };
  await audit(transaction, { projectId: project_id }, `deployment.${status}`, details);
}
