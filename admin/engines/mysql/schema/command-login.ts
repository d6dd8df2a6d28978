import { setTimeout as sleep } from 'node:timers/promises';
import type { Connection } from 'mysql2/promise';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { loginName } from '../../../../shared/engines/mysql/roles.js';
import type { Services } from '../../../services.js';
import { endSessions, rows, withServer } from '../servers/connections.js';
import { schemaLock } from './apply/progress.js';

const END_POLL_MS = 20;

/** A command acts as the owner, so that what it defines has the right definer. Of the owner's sessions, ours has the lock. */
export async function dropCommandLogin(services: Services, database: PlacedDatabase): Promise<void> {
  await services.changes.applied();
  const others = `USER = ? AND NOT ID <=> IS_USED_LOCK(${schemaLock(database.id)})`;
  const owner = [loginName(database.name, 'owner')];
  const anyLeft = async (connection: Connection): Promise<boolean> => {
    await endSessions(connection, others, owner);
    return (await rows(connection, `SELECT 1 FROM information_schema.PROCESSLIST WHERE ${others}`, owner)).length > 0;
  };
  while (await withServer(services, database.server, anyLeft)) {
    await sleep(END_POLL_MS, undefined, { signal: services.signal });
  }
}
