import { connectClient } from '../../../../../shared/catalog/catalog.js';
import { loginPassword, loginRole } from '../../../../../shared/engines/postgres/roles.js';
import type { ApplySchema, SchemaReport } from '../../../../engine/imports.js';
import type { Services } from '../../../../services.js';
import { clientConfig } from '../../servers/server-url.js';
import { summarize } from './report.js';
import type { Step } from './script.js';
import { ScriptSession, TEXT_SETTINGS_SQL } from './session.js';

/** Runs the steps in the workspace under the login that an admin has on the wire, and so with no more rights. */
export function applySchema({ vault, applicationName }: Services, steps: Step[]): ApplySchema {
  return async ({ name, server, sealed_secret }, statementTimeoutMs, onEnd) => {
    const password = loginPassword(vault.decrypt(sealed_secret), 'admin');
    const client = await connectClient({
      ...clientConfig({ address: server.address, user: loginRole(name, 'admin'), password, database: name }),
      application_name: applicationName,
      statement_timeout: statementTimeoutMs,
    });
    let report: SchemaReport | undefined;
    try {
      await client.query(TEXT_SETTINGS_SQL);
      report = summarize(await new ScriptSession(client).run(steps));
      return report;
    } finally {
      await client.end();
      await onEnd(report);
    }
  };
}
