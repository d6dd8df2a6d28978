/** A base backup: a header with a place in the binary log, and a dump of each of Tenantry's databases as of that place. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Connection } from 'mysql2/promise';
import type { Server } from '../../../../shared/catalog/tables/core.js';
import { EngineError } from '../../../engine/errors.js';
import { superuserLogin } from '../../../servers/store.js';
import type { Services } from '../../../services.js';
import { type Position, readPosition } from '../binlog/stream.js';
import { list } from '../databases/lifecycle.js';
import { framesOf, headerFrame } from '../dumps/format.js';
import { SchemaChanged, Snapshot } from '../dumps/snapshot.js';
import { rows } from '../servers/connections.js';

const QUIET_PATIENCE_MS = 30_000;
const LOOK_AGAIN_MS = 200;
const LONG_STATEMENTS = `SELECT 1 FROM information_schema.PROCESSLIST WHERE COMMAND IN ('Query', 'Execute') AND TIME > 1 LIMIT 1`;
const ALL_DATABASES = `SELECT SCHEMA_NAME AS name FROM information_schema.SCHEMATA
  WHERE SCHEMA_NAME NOT IN ('mysql', 'information_schema', 'performance_schema') ORDER BY 1`;

export interface BaseHeader {
  position: Position;
  databases: string[];
  /** Those of the server's that are not in it, and whose changes a replay must pass over. */
  others: string[];
}

export async function* baseFrames(services: Services, server: Server, superuser: Connection): AsyncGenerator<Buffer> {
  const readNames = async (): Promise<string[]> =>
    (await rows<{ name: string }>(superuser, ALL_DATABASES)).map(({ name }) => name);
  const names = await readNames();
  const databases = await list(services, server);
  const snapshots: Snapshot[] = [];
  try {
    for (const name of databases) snapshots.push(await Snapshot.open(services, superuserLogin(services, server, name)));
    const position = await whileNothingCommits(services, superuser, async () => {
      if (String(await readNames()) !== String(names)) throw new SchemaChanged();
      for (const snapshot of snapshots) await snapshot.begin();
      return readPosition(superuser);
    });
    const contents = [];
    for (const snapshot of snapshots) contents.push(await snapshot.read());
    yield headerFrame({
      position,
      databases,
      others: names.filter((name) => !databases.includes(name)),
    } satisfies BaseHeader);
    for (const one of contents) yield* framesOf(one);
  } finally {
    await Promise.all(snapshots.map((snapshot) => snapshot.close()));
  }
}

/** The lock waits for running statements, and the tenant's clients for the lock. So it is not asked for behind a long one. */
async function whileNothingCommits<Result>(
  services: Services,
  superuser: Connection,
  work: () => Promise<Result>,
): Promise<Result> {
  const deadline = performance.now() + QUIET_PATIENCE_MS;
  while ((await rows(superuser, LONG_STATEMENTS)).length > 0) {
    if (performance.now() > deadline)
      throw new EngineError('busy', 'The next base backup waits for a long statement to end.');
    await sleep(LOOK_AGAIN_MS, undefined, { signal: services.signal });
  }
  await superuser.query('SET lock_wait_timeout = 1');
  await superuser.query('FLUSH NO_WRITE_TO_BINLOG TABLES WITH READ LOCK');
  return work().finally(() => superuser.query('UNLOCK TABLES'));
}
