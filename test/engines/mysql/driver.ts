import { mysqldsIn, signal } from '../../support/scratch.js';
import type { Driver } from '../contract/driver.js';
import { connect, query } from './support.js';

const CHANGES = {
  base: {
    statement: 'CREATE TABLE entries (id serial PRIMARY KEY, body varchar(500) NOT NULL)',
    makes: 'entries.PRIMARY',
  },
  extra: { statement: 'CREATE TABLE extra (id int PRIMARY KEY)', makes: 'extra.PRIMARY' },
  strict: { statement: 'CREATE UNIQUE INDEX once_each ON entries (body)', makes: 'entries.once_each' },
};
const ADD = 'INSERT INTO entries (body) VALUES (?)';
const LIST = 'SELECT body FROM entries ORDER BY id';
const HAS = `SELECT 1 FROM information_schema.STATISTICS
  WHERE TABLE_SCHEMA = DATABASE() AND CONCAT(TABLE_NAME, '.', INDEX_NAME) = ?`;

const entriesOf = ({ rows }: { rows: { body: string }[] }) => rows.map(({ body }) => body);

export const mysql: Driver = {
  database: 'MySQL',
  async connect(url) {
    const connection = await connect(url);
    const rows = async (text: string, ...values: unknown[]) => (await connection.query(text, values))[0] as any[];
    return {
      add: (entry) => connection.execute(ADD, [entry]),
      entries: async () => entriesOf({ rows: await rows(LIST) }),
      change: (change) => connection.query(CHANGES[change].statement),
      has: async (change) => (await rows(HAS, CHANGES[change].makes)).length > 0,
      now: async () => (await rows("SELECT DATE_FORMAT(UTC_TIMESTAMP(6), '%Y-%m-%dT%T.%fZ') AS now"))[0].now,
      ended: new Promise((resolve) => connection.once('error', resolve)),
      close: () => connection.end().catch(() => {}),
    };
  },
  errors: {
    login: { errno: 1045 },
    role: { errno: 1142 },
    schemaChange: { errno: 1142, message: /^DDL not allowed on tenant databases/ },
    suspended: { message: /suspended/ },
    endedBySuspension: { message: /suspended/ },
    endedByRevocation: { message: /revoked/ },
  },
  async obstruct(url) {
    await query(url, "INSERT INTO entries (body) VALUES ('twice'), ('twice')");
    return () => query(url, 'DELETE FROM entries');
  },
  killServers(dataDir) {
    for (const pid of mysqldsIn(dataDir)) signal(pid, 'SIGKILL');
  },
  http: {
    add: (entry) => ({ query: ADD, params: [entry] }),
    list: { query: LIST },
    changeSchema: { query: CHANGES.extra.statement },
    faulty: { query: 'SELECT nothing FROM entries' },
    entriesOf,
  },
};
