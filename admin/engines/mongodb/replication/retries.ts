/**
 * A server knows the number of each session's last write, and so runs no retry twice. A move passes that on by
 * committing a transaction of that number on the target. A retried commit then succeeds there, and any other retry
 * fails with IncompleteTransactionHistory. Writing to `config.transactions` itself can crash a server.
 */
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { bson, fieldsOf } from '../../../../shared/engines/mongodb/bson.js';
import { CODE } from '../../../../shared/engines/mongodb/errors.js';
import { OWN_PREFIX } from '../../../../shared/engines/mongodb/own-collection.js';
import type { Login } from '../../../../shared/engines/mongodb/roles.js';
import type { Services } from '../../../services.js';
import { digestOf } from '../databases/fence.js';
import { type Position, timestampAt } from '../dumps/clock.js';
import { UNCONFIRMED } from '../dumps/collections.js';
import { type RawSession, withRawSession } from '../dumps/raw-session.js';
import { ignoring } from '../errors.js';
import { loginOf } from '../servers/connections.js';

/** Only a transaction that writes is recorded. */
const SCRATCH = `${OWN_PREFIX}_retries`;
/** The target has that number or a later one, from an earlier round or move. */
const KNOWN_ALREADY = [117, 225, 50911];

export class Retries {
  #since: Position = 0n;

  /** A session belongs to its login, so `targets` has a connection for each that may write. */
  constructor(
    private readonly source: RawSession,
    private readonly name: string,
    private readonly targets: Record<Exclude<Login, 'read'>, RawSession>,
  ) {}

  /** The source has reached `position`. */
  async catchUp(position: Position): Promise<void> {
    for (const login of ['write', 'owner'] as const) {
      const filter = {
        '_id.uid': new (bson().Binary)(digestOf(this.name, login)),
        parentLsid: { $exists: false },
        state: { $in: [null, 'committed'] },
        'lastWriteOpTime.ts': { $gt: timestampAt(this.#since) },
      };
      for await (const records of this.source.batches('config', { find: 'transactions', filter })) {
        for (const record of records) await this.#useNumber(this.targets[login], record);
      }
    }
    this.#since = position;
  }

  async complete(position: Position): Promise<void> {
    await this.catchUp(position);
    await this.targets.owner.run(this.name, { drop: SCRATCH, ...UNCONFIRMED }).catch(ignoring(CODE.NamespaceNotFound));
  }

  async #useNumber(target: RawSession, record: Buffer): Promise<void> {
    const fields = fieldsOf(record);
    const id = fieldsOf(fields.get('_id')?.document as Buffer).get('id');
    const transaction = { lsid: { id }, txnNumber: fields.get('txnNum'), autocommit: false };
    const start = { startTransaction: true, readConcern: { level: 'local' } };
    const insert = { insert: SCRATCH, documents: [{}], ...transaction, ...start };
    if (!(await target.run(this.name, insert).catch(ignoring(...KNOWN_ALREADY)))) return;
    await target.run('admin', { commitTransaction: 1, ...transaction, ...UNCONFIRMED });
  }
}

export function withRetries<Result>(
  services: Services,
  source: RawSession,
  to: PlacedDatabase,
  work: (retries: Retries) => Promise<Result>,
): Promise<Result> {
  return withRawSession(services, loginOf(services, to, 'write'), (write) =>
    withRawSession(services, loginOf(services, to, 'owner'), (owner) =>
      work(new Retries(source, to.name, { write, owner })),
    ),
  );
}
