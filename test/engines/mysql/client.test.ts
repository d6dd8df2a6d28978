import mysql from 'mysql2/promise';
import t from 'tap';
import { createClient, tenantPools } from '../../../shared/client/index.js';
import { until } from '../../support/wait.js';
import { startNode } from './support.js';

const node = await startNode(t);
const account = await node.signUp();

t.test('a project lists the engines that it uses', async (t) => {
  const types = async () => (await account.get(`/projects/${account.projectId}`)).database_types;
  t.same(await types(), ['PostgreSQL'], 'its branch main');
  await account.post('/workspaces', { name: 'shop', database: 'MySQL', mode: 'tenant' });
  t.same(await types(), ['PostgreSQL', 'MySQL']);
});

t.test("a tenant's pool takes up a rotated password", async (t) => {
  await account.tenant('acme', 'shop');
  const pools = tenantPools({
    client: createClient({ url: node.url, token: account.apiKey }),
    blueprint: 'shop',
    open: (uri) => mysql.createPool({ uri: uri.replace('localhost', '127.0.0.1'), ssl: { rejectUnauthorized: false } }),
  });
  t.teardown(() => pools.end());
  const ask = async () => (await pools.use('acme', (pool) => pool.query('SELECT DATABASE() AS name')))[0];
  t.same(await ask(), [{ name: 'shop__acme' }]);
  await account.post('/tenants/acme/rotate-password');
  await until('the old password is refused', () =>
    ask().then(
      () => false,
      ({ code }) => code === 'ER_ACCESS_DENIED_ERROR',
    ),
  );
  t.same(await ask(), [{ name: 'shop__acme' }]);
});
