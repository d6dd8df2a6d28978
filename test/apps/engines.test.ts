import { join } from 'node:path';
import t from 'tap';
import { logIn } from '../accounts/people.js';
import { cliUser } from '../cli/user.js';
import { ROOT, run } from '../support/programs.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { Assistant } from './assistant.js';
import { App } from './connect.js';
import { ENGINE_CASES } from './engine-cases.js';

const node = await startTenantry(t);
const owner = await node.signUp();
await owner.patch(`/projects/${owner.projectId}`, { storage_quota_gib: 1 });
const [session, app] = [await logIn(owner, owner.login), await App.register(owner)];
const assistantWith = async (scope: string) =>
  Assistant.using((await app.connect(session, owner.projectId, scope)).api);
const [reader, writer] = [await assistantWith('project:read'), await assistantWith('project:write')];

// The engines' servers take a while to start, and can do so side by side.
t.jobs = ENGINE_CASES.length;
const engines = [];
for (const { database, schema, change, seed, reads, writes, fill, many } of ENGINE_CASES) {
  const name = database.toLowerCase();
  const [workspace, tenant] = [{ workspace: name }, { tenant_id: `of-${name}` }];
  const inTenant = { ...tenant, blueprint: name };
  const digest = async () => ({ expected_digest: (await writer.ok('get_diff', workspace)).digest });
  const places = Object.entries({ query_tenant: inTenant, query_workspace: workspace, query_branch: { name } });

  const tested = t.test(database, async (t) => {
    await t.test('an assistant takes a schema to a tenant', async (t) => {
      await writer.ok('create_workspace', { name, database, mode: 'tenant' });
      for (const query of schema) await writer.ok('query_workspace', { ...workspace, query });
      const first = { ...tenant, databases: [{ blueprint: name }] };
      t.has(await writer.refused('create_tenant', first), { reason: 'digest_required' });
      await writer.ok('create_tenant', { ...first, ...(await digest()) });
      await writer.ok('query_workspace', { ...workspace, query: change });
      const { job_id } = (await writer.ok('deploy', { blueprint_id: name, ...(await digest()) })).deployment;
      await until('it is deployed', async () => (await writer.ok('get_deployment', { job_id })).status === 'completed');
      t.match((await reader.ok('get_drift', { name })).tenants, [{ version: '1.2', drifted: false }]);
      t.match((await reader.ok('get_tenant', tenant)).databases, [{ database_type: database }]);
      t.has(await reader.ok('get_workspace', workspace), { database });
      await reader.ok('get_schema', workspace);
      await writer.ok('query_workspace', { ...workspace, query: seed });
      await writer.ok('query_tenant', { ...inTenant, query: seed });
      t.has(await reader.ok('query_all_tenants', { blueprint: name, query: writes[0] }), { count: 1, failed: 1 });
      t.match((await reader.call('query_all_tenants', { blueprint: name, query: reads[0] })).text, 'kept');
      await writer.ok('backup_tenant', tenant);
      await until('it is listed', async () => (await reader.ok('list_backups', tenant)).count > 0);
      await until('it is counted', async () => (await reader.ok('get_metrics', tenant)).total_queries > 0);
      await reader.ok('get_logs', tenant);
      const branch = await writer.ok('create_branch', { name, from: { tenant: tenant.tenant_id, blueprint: name } });
      t.equal(branch.status, 'active');
      t.notMatch(writer.transcript + reader.transcript, /tdb_[0-9a-f]{32}/);
    });

    await t.test('a reader changes nothing, whatever it sends', async (t) => {
      for (const [tool, place] of places) {
        const contents = async () =>
          JSON.stringify(
            await Promise.all(reads.map(async (query) => (await writer.ok(tool, { ...place, query })).result)),
          );
        const before = await contents();
        t.match((await reader.call(tool, { ...place, query: reads[0] })).text, 'kept');
        const answers = [];
        for (const query of writes) answers.push({ query, ...(await reader.call(tool, { ...place, query })) });
        t.same(
          answers.filter(({ body }) => body.code === 'internal_error'),
          [],
        );
        t.equal(await contents(), before, tool, {
          passed: answers.filter(({ isError }) => !isError).map(({ query }) => query),
        });
      }
      t.same((await reader.ok('get_diff', workspace)).changes, []);
      await writer.ok('delete_branch', { name });
    });

    await t.test('a large result is cut for a tool, and whole by its URL', async (t) => {
      const path = `/tenants/${tenant.tenant_id}/query`;
      const ask = (fields: object) => owner.post(path, { blueprint: name, ...fields });
      if (fill) await ask(fill);
      const { text, body } = await reader.call('query_tenant', { ...inTenant, query: many });
      t.same([text.length <= 50_000, body.truncated], [true, true]);
      const [cut, stored] = [await ask({ query: many }), await ask({ query: many, overflow: 'url' })];
      const download = await owner.call('GET', new URL(stored.result_url).pathname);
      const items = download.text.trimEnd().split('\n');
      t.same([items.length, stored.row_count, download.text.length], [12000, 12000, stored.result_size_bytes]);
      const { rows, documents, value } = cut.result;
      t.equal(`[${items.slice(0, 10000)}]`, JSON.stringify(rows ?? documents ?? value));
      t.same(await ask({ query: reads[0], overflow: 'url' }), await ask({ query: reads[0] }));
    });
  });
  engines.push(tested);
}
await Promise.all(engines);

t.test("the Python client's values keep their types on each engine", async (t) => {
  const args = ['-B', '-m', 'pytest', '-q', '--tb=short', '-p', 'no:cacheprovider', 'tests/other_engines.py'];
  const env = { PYTHONPATH: 'src', TENANTRY_URL: node.url, TENANTRY_API_KEY: owner.apiKey };
  const { code, stdout, stderr } = await run('/usr/bin/python3', args, { cwd: join(ROOT, 'clients/python'), env });
  t.equal(code, 0, 'its tests pass', { output: stdout + stderr });
});

t.test('the command verifies every database of the newest backup, and knows every setting', async (t) => {
  const user = cliUser({ TENANTRY_URL: node.url, TENANTRY_API_KEY: owner.apiKey });
  await owner.post('/tenants', { tenant_id: 'mixed', databases: [{ blueprint: 'mongodb' }, { blueprint: 'redis' }] });
  await owner.tenantBecomes('mixed', 'ready');
  const { paths } = await owner.post('/tenants/mixed/backup');
  await until('it is listed', async () => (await owner.get('/tenants/mixed/backups')).count);
  t.match(await user.json('tenants verify-backup mixed'), { status: 'completed', storage_paths: paths });
  t.match((await owner.get('/tenants/mixed/backups')).backups, [{ verified_at: /^2/ }, { verified_at: /^2/ }]);
  await user.json('tenants settings mixed allow_new_collections=true');
  t.same((await owner.get('/tenants/mixed')).settings, { allow_new_collections: true });
});
