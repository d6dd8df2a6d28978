import PQueue from 'p-queue';
import { type Login, loginFor } from '../../../../shared/engines/mongodb/roles.js';
import { Pool, type PoolSetup } from '../../../pool/pool.js';
import type { PhysicalDatabase, Route } from '../../../routing/route.js';
import { CursorAllowance } from '../guard/cursor-allowance.js';
import { SessionAllowance } from '../guard/session-allowance.js';
import { Backend } from './backend.js';
import type { ServerConnection } from './connection.js';
import type { Servers } from './servers.js';

const ASIDE_WITHIN_MS = 5_000;
/** Longer than two servers' clocks should differ. */
const JUST_MOVED_MS = 60_000;

interface Operations {
  cursor?: { firstBatch: { opid: number }[] };
}

export class MongoPool extends Pool<Backend> {
  /** The collections that the database is known to have, until its schema changes. */
  collections = new Set<string>();
  readonly sessions = new SessionAllowance();
  readonly cursors = new CursorAllowance();
  /** Connections outside the budget: one at a time to stop a command, and one for all else. */
  readonly #kills = new PQueue({ concurrency: 1 });
  readonly #asides = new PQueue({ concurrency: 1 });
  #movedAt = Number.NEGATIVE_INFINITY;

  constructor(
    setup: PoolSetup,
    private readonly servers: Servers,
  ) {
    super(setup, 'Nothing pins a MongoDB client');
  }

  get login(): Login {
    return loginFor(this.role, this.route.kind);
  }

  /** Clients may still carry times from the old server, which the new one has not reached. */
  get justMoved(): boolean {
    return performance.now() - this.#movedAt < JUST_MOVED_MS;
  }

  /** Does short work on a connection of its own, which no hold stops. */
  aside<Result>(work: (connection: ServerConnection) => Promise<Result>, login = this.login): Promise<Result> {
    return this.#asides.add(() => this.#withConnection(this.route.database, login, work));
  }

  protected async connect(database: PhysicalDatabase, onEnding: () => void): Promise<Backend> {
    const connection = await this.servers.logIn(database, this.login);
    return new Backend(connection, () => this.#kill(database, connection.id), onEnding);
  }

  protected override onRouteChange(previous: Route): void {
    const moved = previous.database.id !== this.route.database.id;
    if (moved) this.#movedAt = performance.now();
    if (moved || previous.held || previous.schemaEpoch !== this.route.schemaEpoch) this.collections = new Set();
  }

  /** A login needs no right to see and stop its own operations. */
  async #kill(database: PhysicalDatabase, connectionId: number): Promise<void> {
    const kill = async (connection: ServerConnection): Promise<void> => {
      const pipeline = [{ $currentOp: {} }, { $match: { connectionId } }, { $project: { opid: 1 } }];
      const { cursor } = await connection.run<Operations>({ aggregate: 1, pipeline, cursor: {}, $db: 'admin' });
      for (const { opid } of cursor?.firstBatch ?? []) await connection.run({ killOp: 1, op: opid, $db: 'admin' });
    };
    await this.#kills
      .add(() => this.#withConnection(database, this.login, kill))
      .catch((err: unknown) => this.setup.runtime.log.warn({ err, route: this.route.name }, 'cannot stop a command'));
  }

  async #withConnection<Result>(
    database: PhysicalDatabase,
    login: Login,
    work: (connection: ServerConnection) => Promise<Result>,
  ): Promise<Result> {
    const connection = await this.servers.logIn(database, login);
    return connection.within(ASIDE_WITHIN_MS, work(connection)).finally(() => connection.destroy());
  }
}
