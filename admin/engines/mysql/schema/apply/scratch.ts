import type { Connection } from 'mysql2/promise';
import type { Change } from '../../../../../shared/catalog/tables/blueprints.js';
import type { PlacedDatabase } from '../../../../../shared/catalog/tables/core.js';
import { withScratchDatabase } from '../../../../blueprints/templates.js';
import type { FillOptions } from '../../../../engine/dumps.js';
import { StepFailure, type VersionPlace } from '../../../../engine/schema.js';
import { engineOf } from '../../../../engine.js';
import { createDatabase, discardDatabase } from '../../../../servers/databases.js';
import type { Services } from '../../../../services.js';
import { queryServer, withDatabase } from '../../servers/connections.js';
import { runStep, stepOf } from './steps.js';

/** A replay meets hardly any rows, so one that takes this long would never end. */
export const REPLAY_LIMIT_MS = 600_000;

type Work<Result> = (connection: Connection, scratch: PlacedDatabase) => Promise<Result>;

/** Lends the owner's connection, and cancels what that is running after `limitMs`. MySQL itself can only bound a SELECT. */
export function withTimeLimit<Result>(
  services: Services,
  database: PlacedDatabase,
  limitMs: number,
  work: (connection: Connection) => Promise<Result>,
): Promise<Result> {
  return withDatabase(services, database, 'owner', (connection) => {
    const cancel = (): void =>
      void queryServer(services, database.server, `KILL QUERY ${connection.threadId}`).catch(() => {});
    const timer = limitMs > 0 ? setInterval(cancel, limitMs) : undefined;
    return work(connection).finally(() => clearInterval(timer));
  });
}

/** Lends the owner's connection to a database at a version, which is dropped afterwards. */
export function withScratch<Result>(services: Services, place: VersionPlace, work: Work<Result>): Promise<Result> {
  return withScratchDatabase(services, place, (scratch) =>
    withTimeLimit(services, scratch, REPLAY_LIMIT_MS, (connection) => work(connection, scratch)),
  );
}

/** The same with a copy of a database, on which to try what no transaction could take back. */
export async function withCopy<Result>(
  services: Services,
  source: PlacedDatabase,
  work: Work<Result>,
  options?: FillOptions,
): Promise<Result> {
  const { server, family, owner_id: ownerId } = source;
  const wanted = { server, family, ownerId, kind: 'scratch', content: 'for-restore', keepFor: '1 day' } as const;
  const copy = await createDatabase(services, wanted);
  try {
    await engineOf(server).dumps.copy(services, source, copy, options);
    return await withDatabase(services, copy, 'owner', (connection) => work(connection, copy));
  } finally {
    await discardDatabase(services.catalog, copy.id);
  }
}

/** Resolves to the changes that failed. */
export async function replayEach<Given extends Pick<Change, 'statement' | 'kind' | 'settings' | 'facts'>>(
  connection: Connection,
  changes: Given[],
): Promise<Given[]> {
  const failed: Given[] = [];
  for (const change of changes) {
    await runStep(connection, stepOf(change)).catch((error: unknown) => {
      if (!(error instanceof StepFailure)) throw error;
      failed.push(change);
    });
  }
  return failed;
}
