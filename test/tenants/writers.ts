import { setTimeout as sleep } from 'node:timers/promises';
import { connect, query } from '../support/postgres.js';

export const LEDGER = 'CREATE TABLE ledger (id bigserial PRIMARY KEY, entry text NOT NULL);';

const POSTGRES = {
  connect: (url: string): Promise<{ query(text: string): Promise<any>; end(): Promise<unknown> }> => connect(url),
  /** Resolves to the row's id. */
  insert: async (client: any, entry: string): Promise<string> =>
    (await client.query('INSERT INTO ledger (entry) VALUES ($1) RETURNING id', [entry])).rows[0].id,
  idsByEntry: (url: string): Promise<any[]> =>
    query(url, "SELECT entry, string_agg(id::text, ',') AS ids FROM ledger GROUP BY entry"),
};

let nextEntry = 0;

/** Pooled clients that add numbered rows to `ledger`, and note what each was told, until `stop`. */
export async function startWriters(urls: string[], pauseMs = 10, engine = POSTGRES) {
  const acknowledged = new Map<string, string>();
  const errors: string[] = [];
  let longestWaitMs = 0;
  let stopped = false;
  const clients = await Promise.all(urls.map((url) => engine.connect(url)));
  const running = clients.map(async (client, index) => {
    while (!stopped) {
      const [entry, start] = [`entry ${nextEntry++}`, performance.now()];
      try {
        if (index % 2) await client.query('BEGIN');
        const id = await engine.insert(client, entry);
        if (index % 2) await client.query('COMMIT');
        acknowledged.set(entry, id);
      } catch (error) {
        errors.push(String(error));
        await client.end();
        client = await engine.connect(urls[index]).catch(() => client);
      }
      longestWaitMs = Math.max(longestWaitMs, performance.now() - start);
      // A test that fails before `stop` must still end.
      await sleep(pauseMs, undefined, { ref: false });
    }
    await client.end();
  });
  return {
    acknowledged,
    /** `wrong` lists the acknowledged entries that are not there exactly once, under the id that they were given. */
    async stop() {
      stopped = true;
      await Promise.all(running);
      const rows = await engine.idsByEntry(urls[0]);
      const stored = new Map(rows.map(({ entry, ids }) => [entry, ids]));
      const wrong = [...acknowledged].filter(([entry, id]) => stored.get(entry) !== id).map(([entry]) => entry);
      return { wrong, errors, longestWaitMs, written: acknowledged.size };
    },
  };
}
