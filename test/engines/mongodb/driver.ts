import { setTimeout as sleep } from 'node:timers/promises';
import { mongodsIn, signal } from '../../support/scratch.js';
import type { Driver } from '../contract/driver.js';
import { connect, withDb } from './support.js';

const CHANGES = {
  base: { command: { create: 'entries' }, makes: ['entries', '_id_'] },
  extra: { command: { create: 'extra' }, makes: ['extra', '_id_'] },
  strict: {
    command: { createIndexes: 'entries', indexes: [{ key: { body: 1 }, name: 'once_each', unique: true }] },
    makes: ['entries', 'once_each'],
  },
};

let added = 0;
const entry = (body: string) => ({ _id: added++ as any, body });
const entriesOf = ({ documents }: { documents: any[] }) => documents.map(({ body }) => body);

export const mongodb: Driver = {
  database: 'MongoDB',
  async connect(url) {
    // One connection, and each error as it comes.
    const client = await connect(url, {
      maxPoolSize: 1,
      retryReads: false,
      retryWrites: false,
      serverSelectionTimeoutMS: 3_000,
    });
    const db = client.db();
    const entries = db.collection('entries');
    return {
      add: (body) => entries.insertOne(entry(body)),
      entries: async () => entriesOf({ documents: await entries.find().sort({ _id: 1 }).toArray() }),
      change: (change) => db.command(CHANGES[change].command),
      async has(change) {
        const [name, index] = CHANGES[change].makes;
        return (await db.listCollections({ name }).hasNext()) && db.collection(name).indexExists(index);
      },
      // The oplog's clock moves in steps of 10 ms, and no client can read it.
      now: async () => sleep(30, (await db.command({ hello: 1 })).localTime.toISOString()),
      // The protocol has no message for it. The driver finds its connection closed, and the next login is refused.
      get ended() {
        return (async () => {
          for (;;) await entries.findOne().catch((error) => error.name === 'MongoServerError' && Promise.reject(error));
        })().catch((error) => client.close().then(() => error));
      },
      close: () => client.close(),
    };
  },
  otherDatabase: { code: 13, message: /^not authorized on shop__ant/ },
  errors: {
    login: { code: 18 },
    role: { code: 13 },
    schemaChange: { code: 13, message: /^DDL not allowed on tenant databases/ },
    suspended: { message: /suspended/ },
    endedBySuspension: { message: /suspended/ },
    endedByRevocation: { code: 18 },
  },
  async obstruct(url) {
    await withDb(url, (db) => db.collection('entries').insertMany([{ body: 'twice' }, { body: 'twice' }]));
    return () => withDb(url, (db) => db.collection('entries').deleteMany());
  },
  killServers(dataDir) {
    for (const pid of mongodsIn(dataDir)) signal(pid, 'SIGKILL');
  },
  http: {
    add: (body) => ({ query: `db.entries.insertOne(${JSON.stringify(entry(body))})` }),
    list: { query: 'db.entries.find().sort({ _id: 1 })' },
    changeSchema: { query: "db.createCollection('extra')" },
    faulty: { query: 'db.entries.find({ body: { $nothing: 1 } })' },
    entriesOf,
  },
};
