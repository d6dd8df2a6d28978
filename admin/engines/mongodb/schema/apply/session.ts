import { randomUUID } from 'node:crypto';
import type { ClientSession, Db, Document, MongoClient } from 'mongodb';
import type { PlacedDatabase } from '../../../../../shared/catalog/tables/core.js';
import { CODE } from '../../../../../shared/engines/mongodb/errors.js';
import { OWN_PREFIX } from '../../../../../shared/engines/mongodb/own-collection.js';
import type { StepRunner } from '../../../../blueprints/stepwise/engine.js';
import { type Locks, withCatalogLocks } from '../../../../servers/catalog-locks.js';
import type { Services } from '../../../../services.js';
import { addressed } from '../../language/outline.js';
import { withDatabase, withServer } from '../../servers/connections.js';
import { findOperations } from '../../servers/operations.js';
import { Rejection } from './step-failure.js';

/** Each command of a session has a comment that begins so, by which the server finds it. */
const STEP_COMMENT = 'tenantry step';

export function withOwnerSession<Result>(
  services: Services,
  database: PlacedDatabase,
  work: (session: OwnerSession) => Promise<Result>,
): Promise<Result> {
  return withCatalogLocks(services, (locks) =>
    withDatabase(services, database, 'owner', (db) =>
      db.client.withSession((session) => work(new OwnerSession(services, database, db, session, locks))),
    ),
  );
}

/** Sends commands as a database's owner, one at a time. */
export class OwnerSession {
  /** How long a schema change may wait for a lock, while the collection's other clients wait behind it. 0 is no limit. */
  lockTimeoutMs = 0;
  readonly #comment: string;
  #interrupted = false;
  /** The record as it was last seen. */
  #recorded: string | undefined;

  constructor(
    private readonly services: Services,
    private readonly database: PlacedDatabase,
    readonly db: Db,
    private readonly session: ClientSession,
    private readonly locks: Locks,
  ) {
    this.#comment = `${STEP_COMMENT} ${database.id} ${randomUUID()}`;
  }

  /** Fails if any of its statements does. */
  async send(given: Document): Promise<Document> {
    this.services.checkpoint();
    if (this.#interrupted) {
      this.#interrupted = false;
      throw new Rejection(CODE.Interrupted, 'operation was interrupted');
    }
    const { on, command } = addressed(given, this.database.name);
    return this.#send(this.db.client.db(on), { ...command, comment: this.#comment });
  }

  async inTransaction(work: () => Promise<void>): Promise<void> {
    const recorded = this.#recorded;
    this.session.startTransaction({ readConcern: { level: 'snapshot' }, writeConcern: { w: 'majority' } });
    try {
      await work();
      await this.session.commitTransaction();
    } catch (error) {
      this.#recorded = recorded;
      if (this.session.inTransaction()) await this.session.abortTransaction();
      throw error;
    }
  }

  /** A server goes on with a command whose client has died, so the lock is not free until that has ended. */
  async tryLock(): Promise<boolean> {
    if (!(await this.locks.tryTake(`schema ${this.database.id}`))) return false;
    const running = { 'command.comment': { $regex: `^${STEP_COMMENT} ${this.database.id} ` } };
    return (await this.#onServer((client) => findOperations(client, running))).length === 0;
  }

  /** If no command is running, the next fails. */
  async interrupt(): Promise<void> {
    this.#interrupted = true;
    await this.#onServer(async (client) => {
      for (const { opid } of await findOperations(client, { 'command.comment': this.#comment })) {
        await client.db('admin').command({ killOp: 1, op: opid });
      }
    });
  }

  readonly record: StepRunner['record'] = {
    create: async (progress) => {
      const updates = [{ q: { _id: 1 }, u: { $setOnInsert: { progress } }, upsert: true }];
      await this.#send(this.db, { update: OWN_PREFIX, updates });
    },
    read: async () => {
      const { cursor } = await this.#send(this.db, { find: OWN_PREFIX, filter: { _id: 1 } });
      this.#recorded = cursor.firstBatch[0]?.progress;
      return this.#recorded;
    },
    // A session that was frozen, and has lost the lock, finds another record here, and so commits nothing twice.
    write: async (progress) => {
      const q = this.#recorded === undefined ? { _id: 1 } : { _id: 1, progress: this.#recorded };
      const { n } = await this.#send(this.db, { update: OWN_PREFIX, updates: [{ q, u: { $set: { progress } } }] });
      if (n === 0) throw new Error('another session has taken over the change of its schema');
      this.#recorded = progress;
    },
    drop: async () => {
      await this.#send(this.db, { drop: OWN_PREFIX });
    },
  };

  async #send(db: Db, command: Document): Promise<Document> {
    const reply = await db.command(command, { session: this.session, ignoreUndefined: true });
    const [failure] = reply.writeErrors ?? [];
    if (failure) throw new Rejection(failure.code, failure.errmsg);
    return reply;
  }

  #onServer<Result>(work: (client: MongoClient) => Promise<Result>): Promise<Result> {
    return withServer(this.services, this.database.server, work);
  }
}
