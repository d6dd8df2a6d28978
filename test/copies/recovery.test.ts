import t from 'tap';
import { now, operate } from '../backups/shop.js';
import { query } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { assertWhole, contentsOf, corpusTenant, defineCorpus, writeRows } from './corpus.js';

const node = await startTenantry(t);
const account = await node.signUp();
await defineCorpus(account);
const url = await corpusTenant(node, account, 'acme', { isolation_level: 2 });
await until('the window opens', async () => (await account.get('/tenants/acme')).archive.window);
// Made after the base backup, so that only the WAL has it.
await account.post('/workspaces/corpus/queries', { query: 'CREATE UNLOGGED TABLE late (id serial PRIMARY KEY)' });
await account.deploy('corpus');
const logged = { unlogged: false };
const then = await contentsOf(node, url, logged);
const timestamp = await now(url);
await writeRows(url, 2);

t.test('a branch at a past time is whole', async (t) => {
  const branches = `/projects/${account.projectId}/branches`;
  const { database_url } = await account.post(branches, { name: 'past', from: { tenant: 'acme', timestamp } });
  await until('it is copied', async () => (await account.get(`${branches}/past`)).status !== 'creating');
  await assertWhole(t, node, database_url, then, logged);
});

t.test('a recovery is whole', async (t) => {
  t.equal((await operate(account, 'acme', 'recover', { timestamp })).last_error, undefined);
  await assertWhole(t, node, url, then, logged);
  t.same(await query(url, 'INSERT INTO late DEFAULT VALUES RETURNING id'), [{ id: 1 }]);
});
