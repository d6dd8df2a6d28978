import { setTimeout as sleep } from 'node:timers/promises';
import type { MongoClient } from 'mongodb';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { loginName } from '../../../../shared/engines/mongodb/roles.js';
import type { Services } from '../../../services.js';
import { withServer } from '../servers/connections.js';
import { findOperations, STEP_COMMENT } from './apply/session.js';

const END_POLL_MS = 20;

/** A command acts as the owner. Of the owner's operations and open transactions, ours are known by their comment. */
export async function dropCommandLogin(services: Services, database: PlacedDatabase): Promise<void> {
  await services.changes.applied();
  const others = {
    effectiveUsers: { user: loginName('owner'), db: database.name },
    'command.comment': { $not: { $regex: `^${STEP_COMMENT} ` } },
    appName: { $ne: services.applicationName },
  };
  const anyLeft = async (client: MongoClient): Promise<boolean> => {
    const found = await findOperations(client, others);
    for (const { opid, lsid } of found) {
      await client.db('admin').command(opid ? { killOp: 1, op: opid } : { killAllSessionsByPattern: [{ lsid }] });
    }
    return found.length > 0;
  };
  while (await withServer(services, database.server, anyLeft)) {
    await sleep(END_POLL_MS, undefined, { signal: services.signal });
  }
}
