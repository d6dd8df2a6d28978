import { setTimeout as sleep } from 'node:timers/promises';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { loginName, PROXY_APP_NAME } from '../../../../shared/engines/mongodb/roles.js';
import type { Services } from '../../../services.js';
import { withServer } from '../servers/connections.js';
import { endOperations } from '../servers/operations.js';

const END_POLL_MS = 20;

/** A command acts as the owner, through a proxy. */
export async function dropCommandLogin(services: Services, database: PlacedDatabase): Promise<void> {
  await services.changes.applied();
  const begun = { effectiveUsers: { user: loginName('owner'), db: database.name }, appName: PROXY_APP_NAME };
  while (await withServer(services, database.server, (client) => endOperations(client, begun))) {
    await sleep(END_POLL_MS, undefined, { signal: services.signal });
  }
}
