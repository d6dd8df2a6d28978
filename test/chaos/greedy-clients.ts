import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import { connect } from '../support/postgres.js';
import type { Ledger } from './ledger.js';
import type { Random } from './random.js';

const PATIENCE = { connectionTimeoutMillis: 20_000, query_timeout: 40_000 };
const IDLE_AT_ONCE = 6;

/** Each is what a client sends before it falls silent. */
const HABITS = {
  'fill the lock table': 'SELECT count(pg_try_advisory_lock(n)) FROM generate_series(1, 50000) n',
  'keep a lock': 'SELECT pg_try_advisory_lock(0)',
  listen: 'LISTEN news',
  'listen in a transaction': 'LISTEN news; COMMIT; BEGIN READ ONLY',
  'flood listeners': "SELECT count(pg_notify('news', n || repeat('x', 7000))) FROM generate_series(1, 300) n",
  'spill to disk': "SET work_mem = '64kB'; SELECT count(*) FROM generate_series(1, 2000000)",
};

/**
 * Keeps sending careless clients to the ledgers' tenants. One that has filled the lock table never leaves by itself,
 * so unless Tenantry ends it, a shared server takes no more logins and the run fails.
 */
export function startGreedyClients(ledgers: Ledger[], random: Random) {
  const tally = new Map<string, number>();
  const idle: pg.Client[] = [];
  const hogs = new Map<pg.Client, string>();
  const drop = (client: pg.Client) => client.connection.stream.destroy();
  const habits = Object.entries(HABITS);
  let stopped = false;
  const running = (async () => {
    for (let turn = 0; !stopped; turn++) {
      const [name, sql] = habits[turn % habits.length];
      const { tenant, urls } = random.pick(ledgers);
      const client = await connect(random.pick(urls), PATIENCE).catch(() => undefined);
      if (client) {
        if (name === 'fill the lock table') hogs.set(client, tenant);
        else idle.push(client);
        await client.query(sql).catch(() => {});
        tally.set(`clients that ${name}`, (tally.get(`clients that ${name}`) ?? 0) + 1);
      }
      for (const oldest of idle.splice(0, idle.length - IDLE_AT_ONCE)) drop(oldest);
      await sleep(random.between(500, 2_000));
    }
  })();
  return {
    tally,
    async stop() {
      stopped = true;
      await running;
      for (const client of idle) drop(client);
    },
    dropHogs(tenants: string[]) {
      for (const [client, tenant] of hogs) if (tenants.includes(tenant)) drop(client);
    },
  };
}
