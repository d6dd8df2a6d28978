import { connectClient } from '../../../../../shared/catalog/catalog.js';
import { withDefaults } from '../../../../../shared/catalog/route-settings.js';
import { loginPassword, loginRole } from '../../../../../shared/engines/postgres/roles.js';
import { audit } from '../../../../audit/record.js';
import { type RoutedWorkspace, workspaceSettings } from '../../../../blueprints/workspace-store.js';
import type { ProjectRequest } from '../../../../http/route.js';
import { databaseOfRoute } from '../../../../servers/store.js';
import { clientConfig } from '../../servers/server-url.js';
import { type SchemaReport, summarize } from './report.js';
import type { Step } from './script.js';
import { ScriptSession, TEXT_SETTINGS_SQL } from './session.js';

/** Runs the steps in the workspace under the login that an admin has on the wire, and so with no more rights. */
export async function applySchema(
  request: ProjectRequest,
  workspace: RoutedWorkspace,
  source: string,
  steps: Step[],
): Promise<SchemaReport> {
  const { catalog, vault, applicationName } = request.services;
  const { name, server, sealed_secret } = await databaseOfRoute(catalog, workspace.route_id);
  const settings = await workspaceSettings(catalog, workspace.id);
  const password = loginPassword(vault.decrypt(sealed_secret), 'admin');
  const client = await connectClient({
    ...clientConfig({ address: server.address, user: loginRole(name, 'admin'), password, database: name }),
    application_name: applicationName,
    statement_timeout: withDefaults(settings).query_timeout_ms,
  });
  let report: SchemaReport | undefined;
  try {
    await client.query(TEXT_SETTINGS_SQL);
    report = summarize(await new ScriptSession(client).run(steps));
    return report;
  } finally {
    await client.end();
    // Statements have committed one by one, even if the connection was lost midway.
    await catalog.transaction().execute(async (transaction) => {
      await transaction
        .updateTable('routes')
        .set((eb) => ({ schema_epoch: eb('schema_epoch', '+', 1) }))
        .where('id', '=', workspace.route_id)
        .execute();
      const details = { workspace: workspace.name, source, ...report?.details };
      await audit(transaction, request, 'workspace.schema.imported', details);
    });
  }
}
