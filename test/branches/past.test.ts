import t from 'tap';
import { outcome } from '../accounts/people.js';
import { NOTES, now, read, write } from '../backups/shop.js';
import { cliUser } from '../cli/user.js';
import { query } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';

const node = await startTenantry(t, { env: { TENANTRY_VERIFY_EVERY_DAYS: '0' } });
const account = await node.signUp();
const user = cliUser({ TENANTRY_URL: node.url, TENANTRY_API_KEY: account.apiKey });
const branches = `/projects/${account.projectId}/branches`;
const shop = await account.workspace('shop', { ddl: NOTES });
const [acme, own] = [await account.tenant('acme', 'shop'), await account.tenant('own', 'shop', { isolation_level: 2 })];
await write(acme.url, 'kept');
const [backup] = (await account.post('/tenants/acme/backup')).paths;
await query(shop.url, 'ALTER TABLE notes ADD later text');
await account.deploy('shop');
await query(acme.url, 'DELETE FROM notes');

t.test('a backup opens as it was, and again at a reset, while the tenant stays as it is', async (t) => {
  const { from, database_url } = await user.json(`branches create rescue --from-backup ${backup}`);
  t.same([from, await query(database_url, 'TABLE notes')], [{ backup }, [{ id: 1, body: 'kept' }]]);
  await write(database_url, 'scribbled');
  await account.post(`${branches}/rescue/reset`);
  t.same([await read(database_url), await read(acme.url)], [['kept'], []]);
  const bare = await account.post(branches, { name: 'bare', from: { backup }, schema_only: true });
  t.same(await read(bare.database_url), []);
});

t.test('a level 2 tenant opens at a past time', async (t) => {
  await until('the window opens', async () => (await account.get('/tenants/own')).archive.window);
  await write(own.url, 'good');
  const timestamp = await now(own.url);
  await write(own.url, 'bad');
  const branch = await user.json(['branches', 'create', 'before', '--from-tenant', 'own', '--at', timestamp]);
  t.match(branch.from, { tenant: 'own', blueprint: 'shop', timestamp: /Z$/ });
  t.same([await read(branch.database_url), await read(own.url)], [['good'], ['good', 'bad']]);
});

t.test('a source that is not there, or not ours, is refused', async (t) => {
  const timestamp = new Date().toISOString();
  const refusals: [object, string][] = [
    [{ from: { backup: `${backup}x` } }, '404 not_found unknown_backup'],
    [{ from: { backup, tenant: 'acme' } }, '400 bad_request'],
    [{ from: { branch: 'main', timestamp } }, '400 bad_request'],
    [{ from: { tenant: 'own' }, timestamp }, '400 bad_request'],
    [{ from: { tenant: 'acme', timestamp } }, '403 forbidden needs_level_2'],
    [{ from: { tenant: 'own', timestamp: '2020-01-01T00:00:00Z' } }, '400 bad_request time_not_recoverable'],
    [{ from: { tenant: 'own', timestamp: '' } }, '400 bad_request time_not_recoverable'],
  ];
  for (const [body, expected] of refusals) {
    t.equal(await outcome(account, 'POST', branches, { name: 'no', ...body }), expected, JSON.stringify(body));
  }
  const stranger = await node.signUp();
  const theirs = `/projects/${stranger.projectId}/branches`;
  t.equal(await outcome(stranger, 'POST', theirs, { name: 'no', from: { backup } }), '404 not_found unknown_backup');
});

t.test('a reset after the backup has expired leaves the data', async (t) => {
  await node.catalog("DELETE FROM backups WHERE kind = 'tenant'");
  const branch = await account.post(`${branches}/rescue/reset`);
  t.match(branch, { status: 'active', last_error: /expired/ });
  t.same(await read(branch.database_url), ['kept']);
});
