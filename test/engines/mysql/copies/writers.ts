import { startWriters as startWritersOf } from '../../../tenants/writers.js';
import { connect, query } from '../support.js';

export const LEDGER = 'CREATE TABLE ledger (id bigint AUTO_INCREMENT PRIMARY KEY, entry varchar(40) NOT NULL)';

export function startWriters(urls: string[], pauseMs?: number) {
  return startWritersOf(urls, pauseMs, {
    async connect(url) {
      const client = await connect(url);
      return {
        query: (text, ...values: any[]) => (values.length > 0 ? client.execute(text, values) : client.query(text)),
        end: async () => client.destroy(),
      };
    },
    insert: async (client, entry) =>
      String((await client.query('INSERT INTO ledger (entry) VALUES (?)', entry))[0].insertId),
    idsByEntry: (url) => query(url, 'SELECT entry, group_concat(id) AS ids FROM ledger GROUP BY entry'),
  });
}
