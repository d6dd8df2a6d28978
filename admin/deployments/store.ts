import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Deployment } from '../../shared/catalog/tables/blueprints.js';
import { retireTemplates } from '../blueprints/templates.js';
import { releaseVersion } from '../blueprints/versions.js';
import { workspaceGone } from '../blueprints/workspace-store.js';

/** A tenant that is being created holds this row as it reads the released version: it gets listed, or sees the release. */
export async function lockTenantList(transaction: Catalog, workspaceId: string): Promise<void> {
  const workspace = transaction.selectFrom('workspaces').select('id').where('id', '=', workspaceId);
  await workspace.forUpdate().executeTakeFirstOrThrow(workspaceGone);
}

/**
 * Lists the blueprint's tenants that a deployment does not have yet, or just the chosen ones, which ends their hold.
 * Those that will really change come first, so that they are the canaries.
 */
export async function enlistTenants(transaction: Catalog, deployment: Deployment, chosen?: string[]): Promise<void> {
  const { id, workspace_id, version } = deployment;
  await sql`
    INSERT INTO deployment_tenants (deployment_id, tenant_id, tenant_name, status, skip_reason, finished_at, position)
    SELECT ${id}, id, name, CASE WHEN skip IS NULL THEN 'pending' ELSE 'skipped' END, skip,
      CASE WHEN skip IS NOT NULL THEN now() END,
      (SELECT count(*) FROM deployment_tenants WHERE deployment_id = ${id}) + row_number() OVER (
        ORDER BY skip IS NOT NULL OR ahead, status <> 'ready', version >= ${version},
          array_position(${chosen ?? []}::text[], name), name)
    FROM (
      SELECT tenants.*, used.version, withdrawn_at IS NOT NULL AS ahead, CASE
          WHEN withdrawn_at IS NOT NULL THEN NULL
          WHEN used.version > ${version} THEN 'past'
          WHEN used.version < ${version} AND version_held AND ${chosen === undefined} THEN 'held' END AS skip
      FROM tenants JOIN tenant_databases used ON used.tenant_id = tenants.id
      LEFT JOIN blueprint_versions had ON had.workspace_id = used.workspace_id AND number = used.version
      WHERE used.workspace_id = ${workspace_id} AND (${chosen === undefined} OR name = ANY(${chosen ?? []}::text[]))
      FOR KEY SHARE OF tenants) listed
    ON CONFLICT DO NOTHING`.execute(transaction);
  if (!chosen || deployment.dry_run) return;
  await sql`
    UPDATE tenant_databases SET version_held = false WHERE workspace_id = ${workspace_id} AND version_held
      AND tenant_id IN (SELECT tenant_id FROM deployment_tenants WHERE deployment_id = ${id} AND status = 'pending')`.execute(
    transaction,
  );
}

/** Every tenant is now due this version, and new ones start with it. */
export async function beginRollout(transaction: Catalog, deployment: Deployment): Promise<void> {
  await lockTenantList(transaction, deployment.workspace_id);
  await enlistTenants(transaction, deployment);
  await transaction.updateTable('deployments').set({ rollout_begun: true }).where('id', '=', deployment.id).execute();
  await releaseVersion(transaction, deployment.workspace_id, deployment.version);
  await retireTemplates(transaction, deployment.workspace_id);
}
