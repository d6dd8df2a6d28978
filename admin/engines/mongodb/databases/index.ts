import type { Databases, Size } from '../../../engine/databases.js';
import { withServer } from '../servers/connections.js';
import { readMarks } from '../servers/probe.js';
import { drainClients, evictClients, fenceForGood, setFenced } from './fence.js';
import { create, drop, withCollections } from './lifecycle.js';
import { sizeOf } from './size.js';

export const databases: Databases = {
  create,
  drop,
  list: (services, server) =>
    withServer(services, server, async (client) => [...(await readMarks(client.db('admin'))).keys()]),
  measure: (services, server, wanted, maxTimeMS = 0) =>
    withServer(services, server, async (client) => {
      const [admin, names] = [client.db('admin'), wanted.map(({ name }) => name)];
      const present = new Set([...(await readMarks(admin, names)).keys(), ...(await withCollections(admin, names))]);
      const sizes: Size[] = [];
      for (const name of names) {
        const bytes = present.has(name) ? await sizeOf(client.db(name), maxTimeMS) : null;
        sizes.push({ name, bytes, commits: null });
      }
      return sizes;
    }),

  // It has no temporary objects, and users set nothing on a database.
  allowTempObjects: async () => {},
  copySettings: async () => {},

  setFenced,
  drainClients,
  evictClients,
  fenceForGood,
};
