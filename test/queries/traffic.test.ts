import t from 'tap';
import { query } from '../support/postgres.js';
import { borrowTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';

const node = await borrowTenantry(t);
const account = await node.signUp();
await account.workspace('shop', { ddl: 'CREATE TABLE orders (id int)' });
const acme = await account.tenant('acme', 'shop');
await account.tenant('zeta', 'shop');

async function totals(tenant: string, since: string) {
  const { points } = await account.get(`/tenants/${tenant}/traffic?since=${since}`);
  const sum = (field: string) => points.reduce((total: number, point: any) => total + point[field], 0);
  return { points: points.length, queries: sum('queries'), failed: sum('failed') };
}

t.test('traffic counts statements from the wire and from HTTP, for their tenant alone', async (t) => {
  await query(acme.url, 'SELECT 1');
  await t.rejects(query(acme.url, 'SELECT 1/0'));
  await account.post('/tenants/acme/query', { blueprint: 'shop', query: 'SELECT 1' });
  await until('they are counted', async () => (await totals('acme', '1h')).queries === 3);
  t.same(await totals('acme', '1h'), { points: 60, queries: 3, failed: 1 });
  t.same(await totals('acme', '24h'), { points: 24, queries: 3, failed: 1 });
  t.same(await totals('acme', '7d'), { points: 168, queries: 3, failed: 1 });
  t.same(await totals('zeta', '1h'), { points: 60, queries: 0, failed: 0 });
});

t.test('a slot of the ring that comes round again starts from nothing', async (t) => {
  await node.catalog("UPDATE query_traffic SET starts_at = starts_at - interval '168 hours'");
  t.match(await totals('acme', '7d'), { queries: 0 });
  await query(acme.url, 'SELECT 1');
  await until('it is counted', async () => (await totals('acme', '7d')).queries > 0);
  t.match(await totals('acme', '7d'), { queries: 1, failed: 0 });
  t.match(await totals('acme', '1h'), { queries: 1, failed: 0 });
});
