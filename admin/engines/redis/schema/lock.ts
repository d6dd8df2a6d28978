/** The schema's lock is a connection's name, so it ends with its holder, and no client can touch it. */

import { LOGINS } from '../../../../shared/engines/redis/roles.js';
import type { Services } from '../../../services.js';
import type { Client } from '../protocol/client.js';
import { clientName, listClients } from '../servers/connections.js';

const MARK = '/schema';

async function holders(client: Client): Promise<number> {
  const isClient = (user = ''): boolean => LOGINS.some((login) => user.endsWith(`_${login}`));
  return (await listClients(client)).filter(({ name, user }) => name?.endsWith(MARK) && !isClient(user)).length;
}

export async function isSchemaLocked(client: Client): Promise<boolean> {
  return (await holders(client)) > 0;
}

/** Two that try at once may both fail. */
export async function tryLock({ applicationName }: Services, client: Client): Promise<boolean> {
  await client.call('CLIENT', 'SETNAME', clientName(applicationName) + MARK);
  if ((await holders(client)) === 1) return true;
  await client.call('CLIENT', 'SETNAME', clientName(applicationName));
  return false;
}
