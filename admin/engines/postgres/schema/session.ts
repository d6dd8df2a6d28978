import type pg from 'pg';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { codeOf, messageOf } from '../../../../shared/errors.js';
import { EngineError } from '../../../engine/errors.js';
import type { SchemaSession } from '../../../engine/schema.js';
import type { Services } from '../../../services.js';
import { throwAsEngineError, withEngineErrors } from '../errors.js';
import { queryServer, withDatabase } from '../servers/connections.js';
import { applyVersions, rehearseVersions } from './apply/apply.js';
import { isBusy } from './apply/step-failure.js';
import { outwaitProxies, readProgress, recordSql, tryLockSchema } from './apply/version-record.js';
import { readShape, stored } from './shape/shape.js';
import { goBack, WOULD_LOSE_DATA } from './undo/go-back.js';

export function withSession<Result>(
  services: Services,
  database: PlacedDatabase,
  work: (session: SchemaSession) => Promise<Result>,
): Promise<Result> {
  return withDatabase(services, database, 'owner', (client) =>
    work(withEngineErrors(sessionOf(services, database, client), throwForRetry)),
  );
}

function sessionOf(services: Services, { server }: PlacedDatabase, client: pg.Client): SchemaSession {
  return {
    tryLock: () => tryLockSchema(client),
    readProgress: () => readProgress(client),
    async readShape() {
      await client.query('BEGIN ISOLATION LEVEL REPEATABLE READ');
      try {
        return { shape: stored(await readShape(client)), ...(await readProgress(client)) };
      } finally {
        await client.query('COMMIT').catch(() => {});
      }
    },
    async apply(progress, versions, options) {
      if (!options?.dryRun) await outwaitProxies(client);
      const run = options?.dryRun ? rehearseVersions : applyVersions;
      return run(client, progress, versions, options?.lockTimeoutMs ?? 0);
    },
    async record(version) {
      await client.query(recordSql({ version, stepsDone: 0 }));
    },
    async goBack(steps, earlier, lockTimeoutMs) {
      await outwaitProxies(client);
      return goBack(client, steps, earlier, lockTimeoutMs).catch((error: unknown) => {
        if (codeOf(error) !== WOULD_LOSE_DATA) throw error;
        throw new Error(`data would be lost, since ${messageOf(error)}`, { cause: error });
      });
    },
    async interrupt() {
      const { processID } = client as pg.Client & { processID: number };
      await queryServer(services, server, 'SELECT pg_cancel_backend($1)', [processID]);
    },
  };
}

/** A deployment also waits out a server that has no connection or lock to spare. */
export function throwForRetry(error: unknown): never {
  if (error instanceof EngineError || !isBusy(error)) throwAsEngineError(error);
  throw new EngineError('busy', messageOf(error), codeOf(error), { cause: error });
}
