/** Reads a database as of one moment. Reading runs none of its routines, so the superuser does it, fence or no fence. */
import { isDeepStrictEqual } from 'node:util';
import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import { compress } from '../../../backup-store/compression.js';
import { EngineError } from '../../../engine/errors.js';
import type { Services } from '../../../services.js';
import { errnoOf, throwAsEngineError } from '../errors.js';
import { quoteName } from '../quote.js';
import { type Definitions, readCounters, readDefinitions, type TableDefinition } from './definitions.js';
import { type Contents, framesOf } from './format.js';
import { hasJournal } from './journal.js';
import { RawSession } from './raw-session.js';
import { Digest, rowStatements } from './rows.js';

const TRIES = 3;
const LOCK_PATIENCE_SECONDS = 60;
/** A table, routine or trigger is gone, or a table is newer than the snapshot. */
const CHANGED_MEANWHILE = [1146, 1305, 1360, 1412];

export class SchemaChanged extends EngineError {
  constructor(cause?: unknown) {
    super('busy', "The database's schema changed while it was being copied.", undefined, { cause });
  }
}

/** Its methods are called in this order. */
export class Snapshot {
  definitions!: Definitions;
  #locker?: RawSession;

  private constructor(
    private readonly services: Services,
    private readonly session: RawSession,
  ) {}

  static async open(services: Services, superuser: ServerLogin): Promise<Snapshot> {
    const snapshot = new Snapshot(services, await RawSession.open(services, superuser));
    try {
      await snapshot.session.run(
        `SET transaction_isolation = 'REPEATABLE-READ', lock_wait_timeout = ${LOCK_PATIENCE_SECONDS}`,
      );
      snapshot.definitions = await readDefinitions(snapshot.session).catch(blameChange);
      return snapshot;
    } catch (error) {
      await snapshot.close();
      throw error;
    }
  }

  /** The moment. Tables that know no transactions take no writes from now until they have been read. */
  async begin(): Promise<void> {
    const unversioned = this.definitions.tables.filter(({ transactional }) => !transactional);
    if (unversioned.length > 0) {
      this.#locker ??= await RawSession.open(this.services, this.session.login);
      await this.#locker.run(`SET lock_wait_timeout = ${LOCK_PATIENCE_SECONDS}`);
      await this.#locker.run(lockForReading(unversioned)).catch(blameChange);
    }
    await this.session.run('START TRANSACTION WITH CONSISTENT SNAPSHOT');
  }

  /** Keeps changes off the tables until `close`. Throws `SchemaChanged` if one came since `open`. */
  async read({ schemaOnly = false } = {}): Promise<Contents> {
    const { session, definitions } = this;
    for (const { name } of definitions.tables)
      await session.run(`SELECT 1 FROM ${quoteName(name)} LIMIT 1`).catch(blameChange);
    const same = isDeepStrictEqual(await readDefinitions(session).catch(blameChange), definitions);
    if (!same || (await hasJournal(session))) throw new SchemaChanged();
    const header = { ...definitions, counters: [...(await readCounters(session))] };
    const digests = new Map(definitions.tables.map((table) => [table, new Digest()]));
    return { header, statements: this.#statements(schemaOnly ? [] : [...digests]), digests: [...digests.values()] };
  }

  async close(): Promise<void> {
    await Promise.all([this.session.close(), this.#locker?.close()]);
  }

  async *#statements(tables: [TableDefinition, Digest][]): AsyncGenerator<string> {
    for (const [table, digest] of tables) if (!table.transactional) yield* rowStatements(this.session, table, digest);
    await this.#locker?.run('UNLOCK TABLES');
    for (const [table, digest] of tables) if (table.transactional) yield* rowStatements(this.session, table, digest);
  }
}

/** The database as it is now. The caller closes the snapshot. */
export async function takeSnapshot(
  services: Services,
  superuser: ServerLogin,
  options?: { schemaOnly?: boolean },
): Promise<{ snapshot: Snapshot; contents: Contents }> {
  for (let tries = 1; ; tries++) {
    let snapshot: Snapshot | undefined;
    try {
      snapshot = await Snapshot.open(services, superuser);
      await snapshot.begin();
      return { snapshot, contents: await snapshot.read(options) };
    } catch (error) {
      await snapshot?.close();
      if (!(error instanceof SchemaChanged) || tries === TRIES) throw error;
    }
  }
}

export async function* dumpOf(services: Services, superuser: ServerLogin): AsyncGenerator<Buffer> {
  const { snapshot, contents } = await takeSnapshot(services, superuser).catch(throwAsEngineError);
  try {
    yield* compress(framesOf(contents));
  } catch (error) {
    throwAsEngineError(error);
  } finally {
    await snapshot.close();
  }
}

export function lockForReading(tables: TableDefinition[]): string {
  return `LOCK TABLES ${tables.map(({ name }) => `${quoteName(name)} READ`)}`;
}

function blameChange(error: unknown): never {
  throw CHANGED_MEANWHILE.includes(errnoOf(error) ?? 0) ? new SchemaChanged(error) : error;
}
