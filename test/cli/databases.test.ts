import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { query, withParts } from '../support/postgres.js';
import { TENANTRY } from '../support/programs.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { cliUser } from './user.js';

const node = await startTenantry(t, { env: { TENANTRY_IMPORT_ALLOW: '127.0.0.1/32' } });
const account = await node.signUp();
const { attempt, text, json, home } = cliUser({ TENANTRY_URL: node.url, TENANTRY_API_KEY: account.apiKey });
const inAcme = async (sql: string) =>
  (await account.post('/tenants/acme/query', { blueprint: 'shop', query: sql })).result.rows;

t.test('a schema comes from a file, also one that Windows wrote', async (t) => {
  await text('workspaces create shop');
  const sql = '\ufeffCREATE TABLE item (id serial PRIMARY KEY, name text);\r\nCREATE TABLE broken (id nonsense);\r\n';
  writeFileSync(join(home, 'schema.sql'), Buffer.from(sql, 'utf16le'));
  t.match(await attempt('workspaces import shop schema.sql'), {
    code: 1,
    stdout: /Failed line 2: CREATE TABLE broken.*\n1 statement ran/,
  });
  t.match(
    await text('workspaces import shop -', 'ALTER TABLE item OWNER TO someone;\n'.repeat(5)),
    /line 3: .*\nSkipped 2 more/,
  );
  t.match(await attempt('workspaces import shop -', 'PGDMP\x01'), { code: 2, stderr: /pg_restore/ });
  await text('workspaces import shop -', '{"tables": [{"name": "tag", "columns": [{"name": "id", "type": "int"}]}]}');
  t.match(await text('workspaces schema shop'), /^item\n.*^tag\n/ms);
  t.match(await text('workspaces settings shop pool_size=3'), 'pool_size=3');
});

t.test('a tenant is created, queried and opened in psql', async (t) => {
  t.match(await text('tenants create acme --blueprint shop'), /^pooled +postgresql:.*\/shop__acme/m);
  await account.tenant('globex', 'shop');
  const insert = [
    'query',
    'INSERT INTO item (name) VALUES ($1), ($1) RETURNING name',
    '--param',
    '=a,b',
    '--tenant',
    'acme',
  ];
  t.equal(await text(insert), 'name\n=a,b\n=a,b\n(2 rows)\n');
  t.match(
    await text('query -f - --all-tenants --blueprint shop', 'SELECT count(*) FROM item'),
    'acme:\ncount\n2\n(1 row)\n\nglobex:\ncount\n0',
  );
  t.match(await attempt(['query', 'DROP TABLE item', '--tenant', 'acme']), { stderr: /DDL not allowed/ });
  const seen = await text(
    ['connect', 'acme', '--', '-XAt'],
    'SELECT count(*) FROM item;\n\\! ps -o args= -p $(ps -o ppid= -p $$)\n',
  );
  t.match(seen, /^2\n.*psql.*shop__acme/);
  t.notMatch(seen, /tdb_[0-9a-f]{32}/, "the password is not among psql's arguments");
});

t.test('numbers inside JSON keep their digits', async (t) => {
  const select = `SELECT '{"n": [9007199254740993, 1.10]}'::jsonb`;
  for (const place of ['--tenant acme', '--branch main --json', '--all-tenants --blueprint shop']) {
    t.match(await text(`query -f - ${place}`, select), '{"n":[9007199254740993,1.10]}', place);
  }
});

t.test('Ctrl-C during an export leaves no file', async (t) => {
  const endless = 'SELECT generate_series(1, 100000) UNION ALL SELECT 0 FROM pg_sleep(60)';
  const env = { XDG_CONFIG_HOME: home, TENANTRY_URL: node.url, TENANTRY_API_KEY: account.apiKey };
  const child = spawn(process.execPath, [TENANTRY, 'export', endless, '--branch', 'main', '-o', 'cut.csv'], {
    env,
    cwd: home,
  });
  await until('the export has begun', () => existsSync(join(home, 'cut.csv.partial')));
  child.kill('SIGINT');
  t.same(await once(child, 'exit'), [130, null]);
  t.notOk(existsSync(join(home, 'cut.csv.partial')));
});

t.test('an export is saved only when whole, and leaves no token alive', async (t) => {
  await text(['export', 'SELECT id FROM item ORDER BY id', '--tenant', 'acme', '-o', 'ids.csv']);
  t.match(readFileSync(join(home, 'ids.csv'), 'utf8'), /^id\r?\n1\r?\n2\r?\n$/);
  const failing = 'SELECT 1 / (90000 - n) FROM generate_series(1, 100000) n';
  t.match(await attempt(['export', failing, '--branch', 'main', '-o', 'half.csv']), { code: 1 });
  t.notOk(existsSync(join(home, 'half.csv')));
  t.same(
    (await json('tokens list')).filter(({ status }) => status === 'active'),
    [],
  );
});

t.test('a diff is reviewed and deployed, through a failure and a retry', async (t) => {
  await text(
    'query --workspace shop -f -',
    'ALTER TABLE item ADD code text UNIQUE; UPDATE item SET code = name; ALTER TABLE item DROP name',
  );
  const diff = await text('workspaces diff shop');
  t.match(diff, /Data step .*, not queued\n {2}UPDATE item.*DROP name\n {2}Warning: Loses data/s);
  t.match(await attempt('deploy shop'), { code: 5, stderr: /workspaces keep/ });
  await text(`workspaces keep shop ${/Data step (\S+),/.exec(diff)![1]}`);
  const failed = await attempt('deploy shop');
  t.match(failed, { code: 1, stderr: /failed on 1 of 2 tenants.\n {2}.*acme.*\n.*deployments retry/ });
  await inAcme('DELETE FROM item WHERE id = 2');
  t.match(await text(`deployments retry ${/Deployment (\S+)/.exec(failed.stderr)![1]}`), 'is on 2 of 2 tenants');
  t.same(await inAcme('SELECT code FROM item'), [{ code: '=a,b' }]);
  t.match(await json('blueprints drift shop'), [{ drifted: false }, { drifted: false }]);
});

t.test('a tenant is backed up, rolled back and moved', async (t) => {
  const { paths } = await json('tenants backup acme');
  await inAcme('DELETE FROM item');
  t.match(await json(`tenants rollback acme ${paths[0]} --yes`), { status: 'ready' });
  t.match(await json('tenants move acme --level 2 --dry-run'), { status: 'ready', from: 1, to: 2 });
  const move = await attempt('tenants move acme --level 2');
  t.match(move, { code: 0, stdout: /level 2/, stderr: /Copying, while queries run/ });
  t.same(await inAcme('SELECT id FROM item'), [{ id: 1 }]);
  t.match(await attempt('tenants recover acme 2001-01-01T00:00:00Z --yes'), { code: 2 });
  t.match(await text('tenants logs acme --search delete'), /api +ok .*DELETE FROM item/);
});

t.test('a tenant is suspended, trashed and restored', async (t) => {
  t.equal(await text('tenants suspend globex'), 'Tenant "globex" is suspended.\n');
  t.match(await attempt('tenants suspend globex'), { code: 5, stderr: /is suspended already/ });
  t.match(await attempt('connect globex'), { code: 5, stderr: /is suspended/ });
  await text('tenants resume globex');
  t.match(await attempt('tenants delete globex'), { code: 2, stderr: /--yes/ });
  await text('tenants delete globex -y');
  t.notMatch(await text('tenants list'), 'globex');
  t.match(await json('tenants restore globex'), { status: 'ready' });
});

t.test('branches, tokens and CORS', async (t) => {
  const branch = await json('branches create debug --from-tenant acme --lifespan 90m');
  t.ok(branch.status === 'active' && branch.storage_bytes > 1e6, 'it is measured at once');
  t.match(await text(['query', 'SELECT code FROM item', '--branch', 'debug']), '=a,b');
  const script = '-- Two statements\nCREATE TABLE made AS SELECT 7 AS n; TABLE made';
  const result = { rows: [{ n: 7 }], columns: [{ name: 'n', type: 'integer' }], row_count: 1 };
  t.strictSame(await json(['query', script, '--branch', 'debug']), { result });
  t.same((await json('tokens create page --branch debug --scope data:export')).scopes, ['data:export']);
  t.same((await json('cors set https://app.example.com')).allowed_origins, ['https://app.example.com']);
});

t.test('a shared-table database is split into tenants', async (t) => {
  await query(node.serverUrl, 'CREATE DATABASE legacy');
  const source = withParts(node.serverUrl, { pathname: 'legacy' });
  await query(
    source,
    "CREATE TABLE note (org text, body text); INSERT INTO note VALUES ('north', 'a'), ('South Ltd', 'b'), (NULL, 'c')",
  );
  await text('workspaces create legacy');
  const summary = await text('workspaces import-data legacy --routing-field org --with-schema', source);
  t.match(summary, /"South Ltd" is tenant south.*\n1 row of .*note belongs to no tenant.*2 rows are in 2 tenants/s);

  await query(source, 'CREATE EXTENSION pg_buffercache');
  const again = await attempt('workspaces import-data legacy --routing-field org --with-schema', source);
  t.match(again, { code: 1, stderr: /Failed .*pg_buffercache/ }, 'a schema that came only in part is a failure');
  t.equal(again.stdout.match(/north: /g)?.length, 1, 'a tenant that is skipped is named once');
});
