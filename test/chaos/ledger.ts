import { setTimeout as sleep } from 'node:timers/promises';
import { connect, query } from '../support/postgres.js';

/** No constraint stops a row from being there twice: that is for the checker to find. */
export const LEDGER = 'CREATE TABLE ledger (id bigserial, tenant text NOT NULL, n int NOT NULL)';

const INSERT = 'INSERT INTO ledger (tenant, n) VALUES ($1, $2)';
const PATIENCE = { connectionTimeoutMillis: 20_000, query_timeout: 40_000 };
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
    const rows = await query(this.urls[0], 'SELECT id, tenant, n FROM ledger');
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
      let client: Awaited<ReturnType<typeof connect>> | undefined;
      try {
        client = await connect(url, PATIENCE);
        while (!this.#stopped) {
          await this.#write(client, this.#next++);
          await sleep(PAUSE_MS);
        }
      } catch (error: any) {
        this.errors.push(error.code ?? error.message);
        await sleep(AFTER_ERROR_MS);
      } finally {
        client?.connection.stream.destroy();
      }
    }
  }

  /** In turn: an unnamed statement, a named one, and a transaction. */
  async #write(client: Awaited<ReturnType<typeof connect>>, n: number) {
    const values = [this.tenant, n];
    const inTransaction = n % 3 === 2;
    if (inTransaction) {
      await client.query('BEGIN');
      await client.query(INSERT, values);
    }
    this.inDoubt.add(n);
    const { command } = await client.query(
      inTransaction ? { text: 'COMMIT' } : { text: INSERT, values, name: n % 3 ? 'add' : undefined },
    );
    this.inDoubt.delete(n);
    if (command !== 'ROLLBACK') this.acknowledged.add(n);
  }
}
