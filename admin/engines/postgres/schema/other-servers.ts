import { type NewVersions, tryOnEachSort } from '../../../blueprints/other-servers.js';
import type { VersionSteps } from '../../../engine/schema.js';
import type { Services } from '../../../services.js';
import { withDatabase, withServer } from '../servers/connections.js';
import { inspectServer } from '../servers/inspect.js';
import { applyVersions } from './apply/apply.js';
import { BOUND_STATEMENTS } from './apply/steps.js';

/** What is installed on a server, and not part of PostgreSQL itself. */
const NEEDS_INSTALLED = /\b(extension|collat(e|ion)|text\s+search|language)\b(?!\s+'?(sql|plpgsql)\b)/i;

export function tryOnOtherServers(
  services: Services,
  { versions, ...given }: Omit<NewVersions, 'sortOf' | 'apply'> & { versions: VersionSteps[] },
): Promise<string[]> {
  const usesInstalled = versions.some(({ steps }) =>
    steps.some(({ kind, sql }) => kind === 'schema' && NEEDS_INSTALLED.test(sql)),
  );
  return tryOnEachSort(services, {
    ...given,
    async sortOf(server) {
      const { major } = await withServer(services, server, inspectServer);
      // The clusters that one node runs share their programs.
      return {
        key: `${major} ${usesInstalled ? (server.home_id ?? server.id) : ''}`,
        major,
        name: `PostgreSQL ${major}`,
      };
    },
    apply: (database) =>
      withDatabase(services, database, 'owner', async (client) => {
        await client.query(BOUND_STATEMENTS);
        await applyVersions(client, { version: given.previous, stepsDone: 0 }, versions);
      }),
  });
}
