import { leftovers } from '../../engines/mongodb/copies/rig.js';
import { connectWriter } from '../../engines/mongodb/copies/writers.js';
import { startMongo, withDb } from '../../engines/mongodb/support.js';
import { mongodsIn } from '../../support/scratch.js';
import { type ChaosEngine, CONNECT_MS, DEDICATED, QUERY_MS, shared } from '../engine.js';

async function startServer(region: string) {
  const server = await startMongo();
  return { ...server, region, processes: () => mongodsIn(server.mongod.folder) };
}

export const MONGODB: ChaosEngine = {
  database: 'MongoDB',
  blueprint: 'notes',
  prefix: 'mo-',
  scheme: 'mongodb',
  portOf: (proxy) => proxy.mongodbPort,
  places: [shared('east'), shared('west'), DEDICATED],
  startServers: () => Promise.all(['east', 'west'].map(startServer)),
  processesIn: mongodsIn,
  ledger: ["db.createCollection('ledger')"],
  change: (n) => [`db.createCollection('c${n}')`, ...(n % 3 || n > 150 ? [] : [`db.ledger.createIndex({ c${n}: 1 })`])],
  async connect(url) {
    const writer = await connectWriter(url, { serverSelectionTimeoutMS: CONNECT_MS, socketTimeoutMS: QUERY_MS });
    return {
      insert: ([tenant, n]) => writer.insert({ tenant, n }),
      begin: writer.begin,
      commit: () => writer.commit().then(() => true),
      destroy: () => void writer.end().catch(() => {}),
    };
  },
  readRows: (url) =>
    withDb(url, (db) =>
      db
        .collection('ledger')
        .find()
        .map(({ _id, tenant, n }) => ({ id: String(_id), tenant, n }))
        .toArray(),
    ),
  leftovers,
};
