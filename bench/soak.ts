/**
 * Clients come and go in every way, at a steady rate, while the node's memory and file descriptors are watched.
 * `npm run soak -- [--seconds 600] [--rate 50]`. Linux only.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { countBackends } from '../test/support/backends.js';
import { connect, withParts } from '../test/support/postgres.js';
import { outcome, RawLogin, sendCancel } from '../test/support/raw-login.js';
import { startTenantry } from '../test/support/tenantry.js';
import { median, numberFlags, report } from './measure.js';
import { openDescriptors, residentKilobytes } from './proxy-rig/processes.js';

const TENANTS = 5;
const MAX_UNDER_WAY = 50;
const SAMPLES = 120;
const { seconds, rate } = numberFlags({ seconds: 600, rate: 50 });

const node = await startTenantry(undefined, { env: { TENANTRY_FAILED_LOGIN_LIMIT: '0', TENANTRY_LOG_LEVEL: 'warn' } });
const account = await node.signUp();
await account.workspace('shop', { ddl: 'CREATE TABLE items (id int)' });
const tenants: { tenant_id: string; url: string; directUrl: string }[] = [];
while (tenants.length < TENANTS) tenants.push(await account.tenant(`t${tenants.length}`, 'shop'));

async function vanishAfter(url: string, work: (client: RawLogin) => Promise<unknown>) {
  const client = await RawLogin.logIn(url);
  await work(client).finally(() => client.close());
}

/** `n` is new each time, so that whatever is kept by text, name or setting would pile up. */
const VISITS: ((tenant: (typeof tenants)[number], n: number) => Promise<unknown>)[] = [
  async ({ url }, n) => {
    const client = await connect(url, { application_name: `app${n}` });
    await client.query({ name: `s${n}`, text: `SELECT $1::int + ${n}`, values: [1] }).finally(() => client.end());
  },
  ({ url }, n) => vanishAfter(url, (client) => client.query(`SET app.user_id = ${n}; SELECT ${n}`)),
  ({ url }, n) => vanishAfter(url, (client) => client.query(`BEGIN; INSERT INTO items VALUES (${n})`)),
  ({ url }, n) => vanishAfter(url, (client) => client.query(`LISTEN c${n}`)),
  ({ directUrl }) => vanishAfter(directUrl, (client) => client.query('SELECT 1')),
  ({ url }) =>
    vanishAfter(url, (client) =>
      Promise.allSettled([
        client.query('SELECT pg_sleep(0.2)'),
        sleep(50).then(() => sendCancel(url, client.cancelKey)),
      ]),
    ),
  ({ url }, n) => outcome(withParts(url, { pathname: `shop__unknown${n}` })),
  async ({ url }) => {
    const client = await RawLogin.open(url);
    await client.requestTls();
    await client.start().finally(() => client.close());
  },
  ({ tenant_id }, n) => account.post(`/tenants/${tenant_id}/query`, { blueprint: 'shop', query: `SELECT ${n}` }),
];

const pid = node.process.pid!;
const samples: { megabytes: number; descriptors: number }[] = [];
const underWay = new Set<Promise<unknown>>();

/** Between visits, and without the pool's backends, whose number follows the machine's load and has a limit. */
async function sample() {
  await Promise.all(underWay);
  const backends = await countBackends(node.serverUrl);
  samples.push({ megabytes: residentKilobytes(pid) / 1024, descriptors: openDescriptors(pid) - backends });
}

let [visits, failures] = [0, 0];
const began = performance.now();
for (; performance.now() - began < 1000 * seconds; visits++) {
  const visit = VISITS[visits % VISITS.length](tenants[visits % TENANTS], visits)
    .catch((error) => failures++ < 10 && console.error(error.message))
    .finally(() => underWay.delete(visit));
  underWay.add(visit);
  if (performance.now() - began > (1000 * seconds * samples.length) / SAMPLES) await sample();
  if (underWay.size >= MAX_UNDER_WAY) await Promise.race(underWay);
  await sleep(Math.max(0, began + (1000 * visits) / rate - performance.now()));
}
await Promise.all(underWay);
await node.stop();

console.log(`${visits} visits in ${seconds} s. The first quarter is for warming up.`);
const [megabytes, descriptors] = (['megabytes', 'descriptors'] as const).map((figure) =>
  [0, 1, 2, 3].map((quarter) =>
    median(samples.filter((_, n) => Math.floor((4 * n) / samples.length) === quarter).map((taken) => taken[figure])),
  ),
);
const listed = (quarters: number[]) => `medians ${quarters.map((value) => value.toFixed(0)).join(', ')}`;
report('megabytes, last quarter ÷ second', megabytes[3] / megabytes[1], { atMost: 1.1 }, listed(megabytes));
// Connections to the catalog come and go.
report('descriptors, last quarter − second', descriptors[3] - descriptors[1], { atMost: 10 }, listed(descriptors));
report('visits that failed', failures, { atMost: 0 });
process.exit();
