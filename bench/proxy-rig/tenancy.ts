import { setTimeout as sleep } from 'node:timers/promises';
import { mapLimited } from '../../shared/concurrency.js';
import { connect, query } from '../../test/support/postgres.js';
import { RawLogin } from '../../test/support/raw-login.js';
import { alternate, milliseconds, report } from '../measure.js';
import { residentKilobytes } from './processes.js';
import type { Rig } from './rig.js';
import { pgbench } from './throughput.js';

const BUSY_CLIENTS = 50;
const WAKE_EVERY_MS = 100;
const ITEMS = 'CREATE TABLE items (id int PRIMARY KEY, name text)';
const FILL_ITEMS = 'INSERT INTO items SELECT n, md5(n::text) FROM generate_series(1, 1000) n';

const upTo = (count: number) => [...Array(count).keys()];

/** Runs `step` over and over for as long as `work` takes. */
async function beside<Result>(steps: (() => Promise<unknown>)[], work: () => Promise<Result>) {
  let done = false;
  const loops = steps.map(async (step) => {
    while (!done) await step();
  });
  const [result] = await Promise.all([work().finally(() => (done = true)), ...loops]);
  return result;
}

/** Each busy client is a pgbench of its own, on both sides. The other tenants stay connected, and wake in turn. */
async function manyTenants(rig: Rig) {
  await rig.blueprint('many', ITEMS, BUSY_CLIENTS);
  const urls = await mapLimited(upTo(rig.tenants), 2, async (n) => (await rig.account.tenant(`t${n}`, 'many')).url);
  const busy = urls.slice(0, BUSY_CLIENTS);
  for (const url of busy) await query(url, FILL_ITEMS);
  const sleepers = await mapLimited(urls.slice(BUSY_CLIENTS), 4, (url) => RawLogin.logIn(url));
  await query(rig.postgres.url, 'CHECKPOINT');
  console.log(`       created ${urls.length} tenants`);

  const load = pgbench(
    '-f',
    rig.write('item.sql', '\\set id random(1, 1000)\nSELECT name FROM items WHERE id = :id;\n'),
  );
  const queriesPerSecond = async (targets: string[]) => {
    let count = 0;
    const ms = await milliseconds(async () => {
      for (const result of await Promise.all(targets.map((url) => load(url, rig.seconds)))) count += result.count;
    });
    return (1000 * count) / ms;
  };
  let turn = 0;
  const wakeOne = () => Promise.all([sleepers[turn++ % sleepers.length]?.query('TABLE items'), sleep(WAKE_EVERY_MS)]);
  const { one, many } = await alternate(rig.rounds, {
    one: () => queriesPerSecond(busy.map(() => busy[0])),
    many: () => beside([wakeOne], () => queriesPerSecond(busy)),
  });
  for (const sleeper of sleepers) sleeper.close();
  const what = `${urls.length} tenants on ${rig.budget} backends, ${busy.length} busy ÷ one tenant`;
  report(what, many / one, { atLeast: 0.6 }, `${many.toFixed(0)} and ${one.toFixed(0)} queries a second`);
}

/** The flooding tenant's pool is larger than the server's whole budget. */
async function noisyNeighbour(rig: Rig) {
  const floodSize = rig.budget + 20;
  await rig.blueprint('noisy', ITEMS, floodSize);
  const { url } = await rig.account.tenant('flood', 'noisy');
  const flooders = await mapLimited(upTo(floodSize), 4, () => RawLogin.logIn(url));
  const quiet = await connect(rig.proxy.url);
  const p99 = async () => {
    const times: number[] = [];
    for (const end = performance.now() + 1000 * rig.seconds; performance.now() < end; await sleep(3)) {
      const values = [1 + times.length];
      times.push(await milliseconds(() => quiet.query('SELECT abalance FROM pgbench_accounts WHERE aid = $1', values)));
    }
    return times.sort((a, b) => a - b)[Math.floor(times.length * 0.99)];
  };
  const flood = flooders.map((client) => () => client.query('SELECT pg_sleep(0.5 + random() / 2)'));
  const { alone, flooded } = await alternate(rig.rounds, { alone: p99, flooded: () => beside(flood, p99) });
  for (const client of flooders) client.close();
  await quiet.end();
  const detail = `${flooded.toFixed(2)} and ${alone.toFixed(2)} ms`;
  report("a quiet tenant's 99th percentile beside a flood ÷ alone", flooded / alone, { atMost: 3 }, detail);
}

/** The growth of resident memory, garbage included. Each client has run a query. */
async function idleMemory(rig: Rig) {
  const kilobytesEach = async ({ url, pid }: { url: string; pid: number }) => {
    const before = residentKilobytes(pid);
    const clients = await mapLimited(upTo(rig.clients), 8, async () => {
      const client = await RawLogin.logIn(url);
      await client.query('SELECT 1');
      return client;
    });
    const grown = residentKilobytes(pid) - before;
    for (const client of clients) client.close();
    return grown / clients.length;
  };
  await rig.blueprint('crowd', ITEMS);
  const { url } = await rig.account.tenant('crowd', 'crowd');
  const proxy = await kilobytesEach({ url, pid: rig.proxy.pid });
  const pgbouncer = await rig.pgbouncer({ max_client_conn: rig.clients + 100 });
  const detail = `PgBouncer ${(await kilobytesEach(pgbouncer)).toFixed(1)}`;
  process.kill(pgbouncer.pid, 'SIGTERM');
  report(`kB per idle client, with ${rig.clients} open`, proxy, { atMost: 80 }, detail);
}

async function tenantCreation({ account, node, postgres, rounds }: Rig) {
  const [{ name }] = await node.catalog(
    `SELECT d.name FROM databases d JOIN workspaces w USING (family)
     WHERE d.kind = 'template' AND w.name = 'bank' ORDER BY d.created_at DESC`,
  );
  const server = await connect(postgres.url);
  const { bare, tenant } = await alternate(5 * rounds, {
    bare: (round) => milliseconds(() => server.query(`CREATE DATABASE bare_${round} TEMPLATE "${name}"`)),
    tenant: (round) => milliseconds(() => account.tenant(`new${round}`, 'bank')),
  });
  await server.end();
  const detail = `${tenant.toFixed(0)} and ${bare.toFixed(0)} ms`;
  report('a level 1 tenant ÷ CREATE DATABASE … TEMPLATE', tenant / bare, { atMost: 3 }, detail);
}

export const tenancyRows = {
  memory: idleMemory,
  create: tenantCreation,
  neighbour: noisyNeighbour,
  tenants: manyTenants,
};
