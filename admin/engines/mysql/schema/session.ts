import { setTimeout as sleep } from 'node:timers/promises';
import type { Connection } from 'mysql2/promise';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { loginName } from '../../../../shared/engines/mysql/roles.js';
import type { SchemaSession } from '../../../engine/schema.js';
import type { Services } from '../../../services.js';
import { withEngineErrors } from '../errors.js';
import { endSessions, queryServer, rows, withDatabase, withServer } from '../servers/connections.js';
import { applyVersions, boundLockWaits } from './apply/apply.js';
import { progressOf, readRecord, schemaLock, settleRecord, tryLock, writeRecord } from './apply/progress.js';
import { withCopy } from './apply/scratch.js';
import { readShape, stored } from './shape/shape.js';
import { goBack } from './undo/go-back.js';

const END_POLL_MS = 20;

export function withSession<Result>(
  services: Services,
  database: PlacedDatabase,
  work: (session: SchemaSession) => Promise<Result>,
): Promise<Result> {
  return withDatabase(services, database, 'owner', (connection) =>
    work(withEngineErrors(sessionOf(services, database, connection))),
  );
}

function sessionOf(services: Services, database: PlacedDatabase, connection: Connection): SchemaSession {
  return {
    tryLock: async () =>
      (await tryLock(connection, database.id)) ? progressOf(await settleRecord(connection, database.name)) : undefined,
    readProgress: async () => progressOf(await readRecord(connection)),
    async readShape() {
      for (;;) {
        const before = await readRecord(connection);
        const shape = stored(await readShape(connection));
        if (JSON.stringify(await readRecord(connection)) === JSON.stringify(before))
          return { shape, ...progressOf(before) };
      }
    },
    async apply(progress, versions, options) {
      if (!versions.some(({ number }) => number > progress.version)) return;
      if (options?.dryRun) {
        return withCopy(services, database, (copy, { name }) => applyVersions(copy, name, progress, versions));
      }
      await boundLockWaits(connection, options?.lockTimeoutMs ?? 0);
      await applyVersions(connection, database.name, progress, versions);
    },
    record: (version) => writeRecord(connection, { version, stepsDone: 0 }),
    goBack: (steps, earlier, lockTimeoutMs) =>
      goBack(services, database, connection, { steps, earlier, lockTimeoutMs }),
    async interrupt() {
      await queryServer(services, database.server, `KILL QUERY ${connection.threadId}`);
    },
  };
}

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
