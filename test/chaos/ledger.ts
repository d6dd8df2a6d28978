import { setTimeout as sleep } from 'node:timers/promises';
import type { Writer } from './engine.js';
import { POSTGRES } from './engines/postgres.js';

const PAUSE_MS = 40;
const AFTER_ERROR_MS = 200;

/** The numbered rows of one tenant, and what its clients were told of each. */
export class Ledger {
  readonly acknowledged = new Set<number>();
  /** Those that were sent to be committed, with no answer or with an error. */
  readonly inDoubt = new Set<number>();
  readonly errors: string[] = [];
  #next = 0;
  #stopped = false;
  #writers: Promise<void>[] = [];

  /** One client for each URL. */
  constructor(
    readonly tenant: string,
    readonly urls: string[],
    readonly engine = POSTGRES,
  ) {}

  start() {
    this.#stopped = false;
    this.#writers = this.urls.map((url) => this.#keepWriting(url));
  }

  async stop() {
    this.#stopped = true;
    await Promise.all(this.#writers);
  }

  /** What is wrong with the rows that the tenant holds now. */
  async audit() {
    const rows = await this.engine.readRows(this.urls[0]);
    const own: number[] = rows.filter(({ tenant }) => tenant === this.tenant).map(({ n }) => n);
    const present = new Set(own);
    const counts = {
      'acknowledged rows are missing': [...this.acknowledged].filter((n) => !present.has(n)).length,
      'rows are there twice': own.length - present.size,
      "rows are another tenant's": rows.length - own.length,
      'rows were never committed': own.filter((n) => !this.acknowledged.has(n) && !this.inDoubt.has(n)).length,
      'sequence values were issued twice': rows.length - new Set(rows.map(({ id }) => id)).size,
    };
    return Object.entries(counts).flatMap(([what, count]) => (count ? `${this.tenant}: ${count} ${what}` : []));
  }

  async #keepWriting(url: string) {
    while (!this.#stopped) {
      let client: Writer | undefined;
      try {
        client = await this.engine.connect(url);
        while (!this.#stopped) {
          await this.#write(client, this.#next++);
          await sleep(PAUSE_MS);
        }
      } catch (error: any) {
        this.errors.push(error.code ?? error.message);
        await sleep(AFTER_ERROR_MS);
      } finally {
        client?.destroy();
      }
    }
  }

  /** In turn: an unnamed statement, a named one, and a transaction. */
  async #write(client: Writer, n: number) {
    const values: [string, number] = [this.tenant, n];
    const inTransaction = n % 3 === 2;
    if (inTransaction) {
      await client.begin();
      await client.insert(values, false);
    }
    this.inDoubt.add(n);
    const committed = await (inTransaction ? client.commit() : client.insert(values, n % 3 === 1).then(() => true));
    this.inDoubt.delete(n);
    if (committed) this.acknowledged.add(n);
  }
}
