import { spawn } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { backupsOf, operate } from '../backups/shop.js';
import { columnsOf, ended, newBlueprint, values } from '../blueprints/fixtures.js';
import { cliUser } from '../cli/user.js';
import { newFleet } from '../deployments/fleet.js';
import { query, withParts } from '../support/postgres.js';
import { cleanEnv, pgProgram, ROOT, run, TENANTRY } from '../support/programs.js';
import { atExit } from '../support/scratch.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { pauseAt } from '../tenants/faults.js';

const node = await startTenantry(t);
const account = await node.signUp();
const env = {
  TENANTRY_URL: node.url,
  TENANTRY_API_KEY: account.apiKey,
  NODE_EXTRA_CA_CERTS: join(node.dataDir, 'ca.pem'),
};
const { attempt, json, home } = cliUser(env);
const psql = (text: string) => `${pgProgram('psql')} -Xq -v ON_ERROR_STOP=1 "$DATABASE_URL" -c "${text}"`;
const newest = async (blueprint: string) => (await account.get(`/deployments?blueprint_id=${blueprint}`)).jobs[0];

function write(path: string, text: string) {
  mkdirSync(dirname(join(home, path)), { recursive: true });
  writeFileSync(join(home, path), text);
}

async function runOn(url: string, command: string) {
  const { code, stdout, stderr } = await run('sh', ['-c', command], { cwd: home, env: { ...env, DATABASE_URL: url } });
  if (code !== 0) throw new Error(stdout + stderr);
}

t.test('a Django RunPython loop reaches every tenant, and new ones get what it left in an empty copy', async (t) => {
  write(
    'settings.py',
    `import os, urllib.parse
url = urllib.parse.urlparse(os.environ['DATABASE_URL'])
SECRET_KEY, SITE_ID, DEFAULT_AUTO_FIELD = 'test', 1, 'django.db.models.AutoField'
INSTALLED_APPS = ['django.contrib.contenttypes', 'django.contrib.auth', 'django.contrib.sites', 'crm']
DATABASES = {'default': {'ENGINE': 'django.db.backends.postgresql', 'NAME': url.path[1:], 'USER': url.username,
  'PASSWORD': url.password, 'HOST': url.hostname, 'PORT': url.port, 'OPTIONS': {'sslmode': 'require'}}}`,
  );
  const migration = (name: string, body: string) =>
    write(`crm/migrations/${name}.py`, `from django.db import migrations, models\n${body}`);
  migration('__init__', '');
  write('crm/__init__.py', '');
  migration(
    '0001_people',
    `class Migration(migrations.Migration):
  operations = [migrations.CreateModel('Person', [('id', models.AutoField(primary_key=True)), ('name', models.TextField())])]`,
  );
  const command = '/usr/bin/python3 -m django migrate --settings settings';
  const app = await newBlueprint(account);
  await runOn(app.url, command);
  t.has(await json(['deploy', app.name, '--run', command]), { version: '1.1', run: true });
  const a = await app.tenant('a');
  const counts =
    'SELECT (SELECT count(*) FROM auth_permission) AS permissions, (SELECT count(*) FROM django_site) AS sites';
  t.strictSame(await query(a.url, counts), await query(app.url, counts));
  await t.resolves(query(a.url, "INSERT INTO django_site (domain, name) VALUES ('a', 'a')"), 'sequences came too');
  await query(a.url, "INSERT INTO crm_person (name) VALUES ('ada lovelace')");
  await query(app.url, "INSERT INTO crm_person (name) VALUES ('only in the workspace')");

  migration(
    '0002_initials',
    `def fill(apps, editor):
  for person in apps.get_model('crm', 'Person').objects.all():
    person.initials = ''.join(word[0].upper() for word in person.name.split())
    person.save()
class Migration(migrations.Migration):
  dependencies = [('crm', '0001_people')]
  operations = [migrations.AddField('Person', 'initials', models.TextField(null=True)), migrations.RunPython(fill),
    migrations.AlterField('Person', 'initials', models.TextField())]`,
  );
  await runOn(app.url, command);
  t.has(await json(['deploy', app.name, '--run', command]), { version: '1.2', completed_tenants: 1 });
  t.strictSame(await values(a.url, 'SELECT initials FROM crm_person'), ['AL']);
  const b = await app.tenant('b');
  t.strictSame(await query(b.url, 'TABLE crm_person'), []);
  t.strictSame(await values(b.url, "SELECT name FROM django_migrations WHERE app = 'crm' ORDER BY id"), [
    '0001_people',
    '0002_initials',
  ]);
  t.match(await app.drift(), Array(2).fill({ version: '1.2', drifted: false }));
});

t.test('a batched Knex backfill: a canary fails, a retry goes on, and catching up stops before it', async (t) => {
  symlinkSync(join(ROOT, 'node_modules'), join(home, 'node_modules'));
  write('knexfile.js', "module.exports = { client: 'pg', connection: process.env.DATABASE_URL };");
  write(
    'migrations/1-cents.js',
    `exports.config = { transaction: false };
     exports.down = async () => {};
     exports.up = async (knex) => {
       await knex.raw('ALTER TABLE t ADD IF NOT EXISTS cents int');
       for (let rows; (rows = await knex('t').whereNull('cents').limit(10)).length > 0; ) {
         await knex.transaction(async (batch) => {
           for (const { id, price } of rows) await batch('t').where({ id }).update({ cents: Math.round(price * 100) });
         });
       }
     };`,
  );
  const command = 'node node_modules/.bin/knex migrate:latest';
  const app = await newFleet(
    account,
    'CREATE TABLE t (id serial, price text)',
    "INSERT INTO t (price) SELECT n || '.5' FROM generate_series(1, 25) n",
  );
  const [{ a, b }, c] = [app, await app.tenant('c')];
  await query(a.url, "UPDATE t SET price = 'free' WHERE id = 25");
  await account.post(`/tenants/${c.tenant_id}/suspend`);
  await runOn(app.url, command);

  const failed = await attempt(['deploy', app.name, '--run', command, '--canary', '1', '--backup']);
  t.match(failed, { code: 1, stderr: /-a" the command exited with 1.*NaN.*deployments retry \S+ --run/s });
  const { job_id, ...job } = await newest(app.name);
  t.has(job, { status: 'failed', failed_tenants: 1, completed_tenants: 0 });
  t.strictSame(await columnsOf(b.url, 't'), ['id', 'price']);
  for (const reply of [await app.tryDeploy(), await account.call('POST', `/deployments/${job_id}/retry`)]) {
    t.has(reply, { status: 409, body: { reason: 'needs_run' } });
  }
  await query(a.url, "UPDATE t SET price = '25.5' WHERE id = 25");
  t.match(await attempt(['deployments', 'retry', job_id, '--run', command]), {
    code: 0,
    stderr: '3/3 (100%)',
    stdout: 'is on 2 of 3',
  });
  for (const { url } of [a, b]) t.strictSame(await values(url, 'SELECT sum(cents)::int FROM t'), [33_750]);

  t.match(await account.post(`/tenants/${c.tenant_id}/resume`), { warnings: [/takes a command/] });
  const [{ storage_path }] = await backupsOf(account, a.tenant_id);
  await operate(account, a.tenant_id, 'rollback', { storage_path });
  t.strictSame(await columnsOf(a.url, 't'), ['id', 'price'], "the first try's backup was kept");
  for (const tenant of [a, c]) t.has(await app.databaseOf(tenant), { version: '1.1', held: true });
  await app.run('ALTER TABLE t ADD paid bool');
  t.has(await app.deploy(), { version: '1.3', completed_tenants: 1, skipped_tenants: 2 });
  t.has(await json(['deploy', app.name, '--run', command, '--tenant', c.tenant_id]), {
    version: '1.3',
    completed_tenants: 1,
  });
  t.has(await app.databaseOf(c), { version: '1.3', held: false });
  t.strictSame(await columnsOf(c.url, 't'), ['id', 'price', 'cents', 'paid']);
});

t.test('a wrong command changes nothing, and a tenant needs both exit code and schema', async (t) => {
  const app = await newFleet(
    account,
    'CREATE TABLE t (amount int, note text); CREATE TABLE schema_migrations (version text)',
  );
  await app.run("ALTER TABLE t ADD paid bool; INSERT INTO schema_migrations VALUES ('1')");
  const { digest } = await app.diff();
  const wrong = {
    'no-such-program': /exited with 127.*not found.*nothing was deployed/s,
    'echo "$DATABASE_URL"; exit 3': /exited with 3.*:…@/s,
    true: /column public\.t\.paid is missing\. Nothing was changed/,
    [psql('ALTER TABLE t ADD paid bool')]: /recorded no migration/,
  };
  for (const [command, stderr] of Object.entries(wrong)) {
    const result = await attempt(['deploy', app.name, '--run', command]);
    t.match(result, { stderr });
    t.not(result.code, 0);
  }
  t.has(await app.diff(), { version: '1.1', digest });
  t.equal(await newest(app.name), undefined);

  const right = psql("ALTER TABLE t ADD paid bool; INSERT INTO schema_migrations VALUES ('1')");
  const stray = `${right}; case $TENANTRY_TENANT_ID in *-b) ${psql('CREATE TABLE stray ()')};; esac`;
  t.match(await attempt(['deploy', app.name, '--run', stray]), {
    code: 1,
    stderr: /-b": .*table public\.stray is extra/,
  });
  t.strictSame(await app.versions(), ['1.2', '1.1']);
  t.strictSame((await app.withdraw('1.2', { undo: 'ALTER TABLE t DROP paid' })).body.ahead, [app.b.tenant_id]);
  t.strictSame(await values(app.a.url, 'TABLE schema_migrations'), []);
  await until('no copy and no login is left', async () => {
    const logins = await query(node.serverUrl, "SELECT FROM pg_roles WHERE rolname LIKE '%command'");
    return logins.length + (await node.catalog("SELECT FROM routes WHERE name LIKE 'empty_copy%'")).length === 0;
  });
});

t.test(
  'the password works on one tenant and only meanwhile: cancel ends it, and so does a CLI that dies',
  async (t) => {
    const app = await newFleet(account);
    const { a, b } = app;
    await app.run('ALTER TABLE t ADD paid bool');
    const migrate = psql('ALTER TABLE t ADD paid bool');
    const stall = `if [ -n "$TENANTRY_TENANT_ID" ]; then echo "$DATABASE_URL" > url.tmp; mv url.tmp url; ${psql('SELECT pg_sleep(600)')}; exit 1; fi; ${migrate}`;
    const sleepers = async () =>
      (await query(node.serverUrl, "SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep'")).length;
    async function stalled(...args: string[]) {
      const child = spawn(process.execPath, [TENANTRY, ...args, '--run', stall, '--parallel', '1'], {
        cwd: home,
        env: cleanEnv({ ...env, XDG_CONFIG_HOME: home }),
        stdio: 'ignore',
      });
      atExit(() => child.kill('SIGKILL'));
      await until(
        'the command runs on a tenant',
        async () => (await sleepers()) === 1 && existsSync(join(home, 'url')),
      );
      return { child, url: readFileSync(join(home, 'url'), 'utf8').trim() };
    }

    const first = await stalled('deploy', app.name);
    await t.resolves(query(first.url, 'CREATE TABLE scratch (); DROP TABLE scratch'));
    await t.rejects(query(first.url, 'CREATE ROLE helper'), { code: '42501' });
    await t.rejects(query(a.url, 'CREATE TABLE scratch ()'), { code: '42501' }, 'its other passwords gain nothing');
    for (const other of [b.url, app.url]) {
      await t.rejects(query(withParts(first.url, { pathname: new URL(other).pathname }), 'SELECT'), { code: '28P01' });
    }
    const { job_id } = await newest(app.name);
    await account.post(`/deployments/${job_id}/cancel`);
    await until('the CLI and its statement end', async () => first.child.exitCode === 1 && (await sleepers()) === 0);
    await t.rejects(query(first.url, 'SELECT'), { code: '28P01' });

    const second = await stalled('deployments', 'retry', job_id);
    second.child.kill('SIGKILL');
    await until('it is gone', () => second.child.signalCode);
    await node.catalog('UPDATE command_runners SET expires_at = now()');
    t.match(await ended(account, job_id), {
      status: 'failed',
      errors: [/-a": .*stopped/],
      warnings: [/stopped before the end/],
    });
    t.equal(await sleepers(), 0);
    await t.rejects(query(second.url, 'SELECT'), { code: '28P01' });
    t.has(await json(['deploy', app.name, '--run', migrate]), { version: '1.2', completed_tenants: 2 });
  },
);

t.test('a command may do later migrations, but never passes over a step that was queued by hand', async (t) => {
  const app = await newFleet(
    account,
    'CREATE TABLE t (amount int, note text); CREATE TABLE schema_migrations (version text)',
  );
  const first = "ALTER TABLE t ADD paid bool; INSERT INTO schema_migrations VALUES ('1')";
  const second = "ALTER TABLE t ADD due bool; UPDATE t SET due = true; INSERT INTO schema_migrations VALUES ('2')";
  const third = "ALTER TABLE t ADD sent bool; INSERT INTO schema_migrations VALUES ('3')";
  const deploy = (tenant: any, sql: string, ...flags: string[]) =>
    attempt(['deploy', app.name, '--run', psql(sql), '--tenant', tenant.tenant_id, ...flags]);
  await app.run(first);
  await deploy(app.a, first);
  const onlyA = { tenant_ids: [app.a.tenant_id] };
  await app.run(second);
  await app.deploy(onlyA);
  await app.step('UPDATE t SET amount = amount + 1');
  await app.deploy(onlyA);
  await app.run(third);
  await app.deploy(onlyA);

  const stderr = /pass over "UPDATE t SET amount = amount \+ 1" of version 1\.4.*Deploy version 1\.2 first/;
  t.match(await deploy(app.b, [first, second, third].join(';')), { code: 5, stderr });
  t.strictSame(await columnsOf(app.b.url, 't'), ['amount', 'note']);
  t.match(await deploy(app.b, [first, second].join(';')), { code: 0 });
  t.strictSame(await query(app.b.url, 'TABLE t'), await query(app.a.url, 'TABLE t'));
  t.has(await query(app.b.url, 'TABLE t'), [{ amount: 6, due: true, sent: null }]);
});

t.test('a tenant that is being moved gets the command once it has arrived', async (t) => {
  const app = await newFleet(account);
  await app.run('ALTER TABLE t ADD paid bool');
  const pause = await pauseAt(node, { on: 'UPDATE OF target_id ON moves' });
  await account.patch(`/tenants/${app.a.tenant_id}/isolation`, { blueprint: app.name, isolation_level: 2 });
  await pause.reached();
  const deployed = json(['deploy', app.name, '--run', psql('ALTER TABLE t ADD paid bool')]);
  await until('the other has it', async () => (await newest(app.name)).completed_tenants === 1);
  t.equal((await newest(app.name)).status, 'running');
  await pause.release();
  t.has(await deployed, { completed_tenants: 2 });
  t.has(await app.databaseOf(app.a), { version: '1.2', isolation_level: 2, held: false });
});
