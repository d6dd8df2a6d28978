import { randomUUID } from 'node:crypto';
import type { Collection } from 'mongodb';
import type { PlacedDatabase } from '../../../../../shared/catalog/tables/core.js';
import type { Services } from '../../../../services.js';
import { withServer } from '../../servers/connections.js';

const DUPLICATE_KEY = 11000;
const RENEWALS_PER_LEASE = 4;

type Locks = Collection<{ _id: string; holder: string }>;

/** MongoDB has no lock that ends with a connection. This one lies outside the database, so no copy of that has it. */
export class Lease {
  readonly #holder = randomUUID();
  #timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly services: Services,
    private readonly database: PlacedDatabase,
  ) {}

  /** False while another has it. */
  async take(): Promise<boolean> {
    const ms = this.services.config.jobLeaseSeconds * 1000;
    const mine = { _id: this.database.id, holder: this.#holder };
    const free = { _id: mine._id, $or: [{ holder: mine.holder }, { $expr: { $lt: ['$until', '$$NOW'] } }] };
    const renewal = [{ $set: { holder: mine.holder, until: { $add: ['$$NOW', ms] } } }];
    try {
      await this.#with(async (locks) => {
        await locks.deleteOne(free);
        await locks.updateOne(mine, renewal, { upsert: true });
      });
    } catch (error) {
      if ((error as { code?: number }).code === DUPLICATE_KEY) return false;
      throw error;
    }
    const renew = (): void => void this.#with((locks) => locks.updateOne(mine, renewal)).catch(() => {});
    this.#timer ??= setInterval(renew, ms / RENEWALS_PER_LEASE);
    return true;
  }

  /** Never fails: one that cannot be given back runs out. */
  async release(): Promise<void> {
    if (!this.#timer) return;
    clearInterval(this.#timer);
    await this.#with((locks) => locks.deleteOne({ _id: this.database.id, holder: this.#holder })).catch(() => {});
  }

  #with<Result>(work: (locks: Locks) => Promise<Result>): Promise<Result> {
    return withServer(this.services, this.database.server, (client) =>
      work(client.db('admin').collection('tenantry_locks')),
    );
  }
}
