import type { MongoClientOptions } from 'mongodb';
import { startWriters as startWritersOf } from '../../../tenants/writers.js';
import { connect, withDb } from '../support.js';

/** A client of `ledger` that retries nothing, so that every error shows. */
export async function connectWriter(url: string, options?: MongoClientOptions) {
  const client = await connect(url, { retryWrites: false, maxPoolSize: 1, ...options });
  const session = client.startSession();
  return {
    insert: async (document: object) =>
      String((await client.db().collection('ledger').insertOne(document, { session })).insertedId),
    begin: async () => session.startTransaction(),
    commit: () => session.commitTransaction(),
    end: () => client.close(),
  };
}

export function startWriters(urls: string[], pauseMs?: number) {
  return startWritersOf(urls, pauseMs, {
    async connect(url) {
      const writer = await connectWriter(url);
      return { ...writer, query: (text) => (text === 'BEGIN' ? writer.begin() : writer.commit()) };
    },
    insert: (writer, entry) => writer.insert({ entry }),
    async idsByEntry(url) {
      const grouped = [{ $group: { _id: '$entry', ids: { $push: '$_id' } } }];
      const found = await withDb(url, (db) => db.collection('ledger').aggregate(grouped).toArray());
      return found.map(({ _id, ids }) => ({ entry: _id, ids: String(ids) }));
    },
  });
}
