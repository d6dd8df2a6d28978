import { redisIn, signal } from '../../support/scratch.js';
import type { Driver } from '../contract/driver.js';
import { callDirectly, connect, library, loggedTime } from './support.js';

const LOAD = ['FUNCTION', 'LOAD'] as const;

export const redis: Driver = {
  database: 'Redis',
  async connect(url) {
    const client = await connect(url);
    return {
      add: (entry) => client.rpush('entries', entry),
      entries: () => client.lrange('entries', 0, -1),
      change: (change) => client.call(...LOAD, library(change)),
      has: async (change) => ((await client.call('FUNCTION', 'LIST', 'LIBRARYNAME', change)) as unknown[]).length > 0,
      now: () => loggedTime(url),
      ended: new Promise((resolve) => client.once('end', () => client.ping().catch(resolve))),
      close: async () => client.disconnect(),
    };
  },
  errors: {
    login: { message: /^WRONGPASS/ },
    role: { message: /^NOPERM/ },
    schemaChange: { message: /^NOPERM DDL not allowed on tenant databases/ },
    suspended: { message: /suspended/ },
    // A client would take a reason for its next command's reply, so one that is idle gets none.
    endedBySuspension: { message: /closed/ },
    endedByRevocation: { message: /closed/ },
  },
  async obstruct(url, node) {
    const name = `picky__${new URL(url).username}`;
    await callDirectly(node, name, 'superuser', ...LOAD, library('squatter', '1', 'strict'));
    return () => callDirectly(node, name, 'superuser', 'FUNCTION', 'DELETE', 'squatter');
  },
  killServers(dataDir) {
    for (const pid of redisIn(dataDir)) signal(pid, 'SIGKILL');
  },
  http: {
    add: (entry) => ({ query: 'RPUSH entries', params: [entry] }),
    list: { query: 'LRANGE entries 0 -1' },
    changeSchema: { query: LOAD.join(' '), params: [library('extra')] },
    faulty: { query: 'LRANGE entries first last' },
    entriesOf: ({ value }) => value,
  },
};
