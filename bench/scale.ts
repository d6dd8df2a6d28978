/**
 * Login, listing and start-up with many tenants in the catalog, against the same with 100. Linux only.
 * A few tenants are real. The others are copies of their catalog rows, with no database behind them.
 * `npm run bench -- scale [--tenants 10000] [--rounds 5]`
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { query, startPostgres, withParts } from '../test/support/postgres.js';
import { outcome } from '../test/support/raw-login.js';
import { postmastersIn } from '../test/support/scratch.js';
import { startTenantry } from '../test/support/tenantry.js';
import { alternate, milliseconds, numberFlags, report } from './measure.js';
import { cpuMicroseconds, residentKilobytes } from './proxy-rig/processes.js';

const FEW = 100;
const REAL = 5;
const IDLE_SECONDS = 10;
const { tenants, rounds } = numberFlags({ tenants: 10_000, rounds: 5 });

/** Copies the rows that `where` selects, once for each made-up tenant `n`, with some columns changed. */
const copy = (table: string, where: string, changes: string) => `
  INSERT INTO ${table} SELECT copy.* FROM (SELECT * FROM ${table} WHERE ${where}) original, made_up,
    jsonb_populate_record(NULL::${table}, to_jsonb(original) || jsonb_build_object(${changes})) copy;`;
const MODEL = "(SELECT id FROM routes WHERE name = 'shop__real0')";
const multiply = (count: number) => `
  CREATE TEMP TABLE made_up AS SELECT 't' || lpad(n::text, 7, '0') AS n,
    gen_random_uuid() AS tenant, gen_random_uuid() AS route, gen_random_uuid() AS database
  FROM generate_series(1, ${count}) n;
  ${copy('tenants', "name = 'real0'", "'id', tenant, 'name', n")}
  ${copy('databases', `id = (SELECT database_id FROM routes WHERE id = ${MODEL})`, "'id', database, 'name', n, 'owner_id', tenant")}
  ${copy('routes', `id = ${MODEL}`, "'id', route, 'name', 'shop__' || n, 'owner_id', tenant, 'database_id', database")}
  ${copy('route_passwords', `route_id = ${MODEL}`, "'id', gen_random_uuid(), 'route_id', route")}
  ${copy('tenant_databases', `route_id = ${MODEL}`, "'route_id', route, 'tenant_id', tenant")}
  ANALYZE`;

async function install(count: number) {
  const postgres = await startPostgres({}, { onDisk: true });
  const node = await startTenantry(undefined, {
    env: { TENANTRY_DATABASE_URL: postgres.url, TENANTRY_FAILED_LOGIN_LIMIT: '0' },
  });
  const account = await node.signUp();
  await account.workspace('shop', { ddl: 'CREATE TABLE items (id int PRIMARY KEY)' });
  const urls: string[] = [];
  while (urls.length < REAL) urls.push((await account.tenant(`real${urls.length}`, 'shop')).url);
  await node.catalog(multiply(count - REAL));
  await query(postgres.url, 'CHECKPOINT');
  const madeUp = () => `t${String(1 + Math.floor(Math.random() * (count - REAL))).padStart(7, '0')}`;
  return { count, postgres, node, account, urls, madeUp };
}
type Installation = Awaited<ReturnType<typeof install>>;

async function expectLogin(url: string, expected: string) {
  const found = await outcome(url);
  if (found !== expected) throw new Error(`A login gave ${found} instead of ${expected}.`);
}

const [few, many] = [await install(FEW), await install(tenants)];

async function compare(what: string, repeats: number, measure: (installation: Installation) => Promise<number>) {
  const ms = await alternate(repeats, { few: () => measure(few), many: () => measure(many) });
  const detail = `${ms.many.toFixed(1)} and ${ms.few.toFixed(1)} ms`;
  report(`${what}, ${tenants} tenants ÷ ${FEW}`, ms.many / ms.few, { atMost: 2 }, detail);
}
const timed = (work: (installation: Installation) => Promise<unknown>) => (installation: Installation) =>
  milliseconds(() => work(installation));

await compare('start-up and the first login', rounds, async ({ node, urls }) => {
  await node.stop();
  return milliseconds(() => node.start().then(() => expectLogin(urls[0], 'ok')));
});
const often = 20 * rounds;
await compare(
  'a cached login',
  often,
  timed(({ urls }) => expectLogin(urls[0], 'ok')),
);
await compare(
  'a login that reads the catalog',
  often,
  timed(({ urls, madeUp }) => expectLogin(withParts(urls[1], { pathname: `shop__${madeUp()}` }), '28P01')),
);
await compare(
  'a page of 100 tenants',
  often,
  timed(({ account }) => account.get('/tenants?limit=100')),
);
await compare(
  'reading one tenant',
  often,
  timed(({ account, madeUp }) => account.get(`/tenants/${madeUp()}`)),
);

console.log('These grow with the number of tenants:');
const growing = {
  'a search by id': ({ account, madeUp }) => account.get(`/tenants?search=${madeUp()}`),
  'GET /projects': ({ account }) => account.get('/projects'),
  'GET /blueprints': ({ account }) => account.get('/blueprints'),
  'GET /metrics': ({ node }) => node.operator.get('/metrics'),
} satisfies Record<string, (installation: Installation) => Promise<unknown>>;
for (const [what, work] of Object.entries(growing)) {
  const ms = await alternate(rounds, { few: () => timed(work)(few), many: () => timed(work)(many) });
  console.log(`       ${what}: ${ms.many.toFixed(1)} and ${ms.few.toFixed(1)} ms`);
}

const atRest = [few, many].map(async ({ count, postgres, node }) => {
  const [{ folder, bytes }] = await node.catalog(
    "SELECT current_setting('data_directory') AS folder, pg_database_size(current_database()) AS bytes",
  );
  const [postmaster] = postmastersIn(folder);
  const before = cpuMicroseconds(postmaster);
  await sleep(1000 * IDLE_SECONDS);
  const percent = (cpuMicroseconds(postmaster) - before) / IDLE_SECONDS / 10_000;
  const memory = residentKilobytes(node.process.pid!) / 1024;
  await node.stop();
  await postgres.stop();
  return `       ${count} tenants at rest: catalog ${(bytes / 2 ** 20).toFixed(0)} MB and ${percent.toFixed(1)}% of a core, node ${memory.toFixed(0)} MB`;
});
console.log((await Promise.all(atRest)).join('\n'));
