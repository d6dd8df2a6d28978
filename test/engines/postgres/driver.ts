import { connect, query } from '../../support/postgres.js';
import { postmastersIn, signal } from '../../support/scratch.js';
import type { Driver } from '../contract/driver.js';

const CHANGES = {
  base: { statement: 'CREATE TABLE entries (id serial PRIMARY KEY, body text NOT NULL)', makes: 'entries' },
  extra: { statement: 'CREATE TABLE extra (id int)', makes: 'extra' },
  strict: { statement: 'CREATE UNIQUE INDEX once_each ON entries (body)', makes: 'once_each' },
};
const ADD = 'INSERT INTO entries (body) VALUES ($1)';
const LIST = 'SELECT body FROM entries ORDER BY id';

const entriesOf = ({ rows }: { rows: { body: string }[] }) => rows.map(({ body }) => body);

export const postgres: Driver = {
  database: 'PostgreSQL',
  async connect(url) {
    const client = await connect(url);
    const value = async (text: string, ...values: unknown[]) => (await client.query(text, values)).rows[0].value;
    return {
      add: (entry) => client.query(ADD, [entry]),
      entries: async () => entriesOf(await client.query(LIST)),
      change: (change) => client.query(CHANGES[change].statement),
      has: (change) => value('SELECT to_regclass($1) IS NOT NULL AS value', CHANGES[change].makes),
      now: () => value('SELECT to_json(now()) AS value'),
      ended: new Promise((resolve) => client.once('error', resolve)),
      close: () => client.end(),
    };
  },
  errors: {
    login: { code: '28P01' },
    role: { code: '42501' },
    schemaChange: { code: '42501', message: /^DDL not allowed on tenant databases/ },
    suspended: { code: '57P03', message: /suspended/ },
    endedBySuspension: { code: '57P01', message: /suspended/ },
    endedByRevocation: { code: '57P01', message: /revoked/ },
  },
  async obstruct(url) {
    await query(url, "INSERT INTO entries (body) VALUES ('twice'), ('twice')");
    return () => query(url, 'DELETE FROM entries');
  },
  killServers(dataDir) {
    for (const pid of postmastersIn(dataDir)) signal(pid, 'SIGKILL');
  },
  http: {
    add: (entry) => ({ query: ADD, params: [entry] }),
    list: { query: LIST },
    changeSchema: { query: CHANGES.extra.statement },
    faulty: { query: 'SELECT 1 / 0' },
    entriesOf,
  },
};
