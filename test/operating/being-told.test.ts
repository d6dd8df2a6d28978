import { once } from 'node:events';
import { readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { createServer, type ServerResponse } from 'node:http';
import { join } from 'node:path';
import { Webhook } from 'standardwebhooks';
import t from 'tap';
import { addMember } from '../accounts/people.js';
import { command, NOTES, write } from '../backups/shop.js';
import { query, startPostgres } from '../support/postgres.js';
import { programPath, ROOT, run } from '../support/programs.js';
import { reservePort, scratchFolder } from '../support/scratch.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';

const env = { TENANTRY_WEBHOOK_ALLOW: '127.0.0.1/32', TENANTRY_SWEEP_EVERY_MS: '500', TENANTRY_JOB_LEASE_SECONDS: '6' };
const node = await startTenantry(t, { env, errorsExpected: true });
const account = await node.signUp();
const webhooks = `/projects/${account.projectId}/webhooks`;
await account.workspace('shop', { ddl: NOTES });

/** `/slow…` never answers, and `/flaky` refuses until told not to. */
const received: { path: string; headers: any; body: string }[] = [];
const held: ServerResponse[] = [];
let flaky = 500;
const receiver = createServer(async (request, response) => {
  const path = request.url!;
  received.push({ path, headers: request.headers, body: (await request.toArray()).join('') });
  if (path.startsWith('/slow')) held.push(response);
  else response.writeHead({ '/flaky': flaky, '/moved': 307 }[path] ?? 204, { location: '/elsewhere' }).end();
}).listen(await reservePort(), '127.0.0.1');
await once(receiver, 'listening');
t.teardown(() => receiver.close().closeAllConnections());
const base = `http://127.0.0.1:${(receiver.address() as any).port}`;
const hook = (path: string, events?: string[]) => account.post(webhooks, { url: base + path, events });
const arrival = (path: string, type: string, tenant?: string) =>
  until(`${path} gets ${type}`, () =>
    received
      .map((one) => ({ ...one, ...JSON.parse(one.body) }))
      .find((one) => one.path === path && one.type === type && (!tenant || one.data.tenant_id === tenant)),
  );
const deliveries = async (id: string) => (await account.get(`${webhooks}/${id}/deliveries`)).deliveries;
const retryNow = () => node.catalog("UPDATE webhook_deliveries SET next_attempt_at = now() WHERE status = 'pending'");
const metrics = async () => (await node.operator.call('GET', '/metrics')).text;

const all = await hook('/all?token=hush');
const ALL = '/all?token=hush';

t.test('an event arrives signed, at those who asked for it', async (t) => {
  const some = await hook('/some', [' Tenant.Suspended']);
  await (await node.signUp()).workspace('foreign');
  await account.tenant('acme', 'shop');
  await account.post('/tenants/acme/suspend');
  await account.post('/tenants/acme/resume');
  const { body, headers } = await arrival(ALL, 'tenant.created');
  t.match(new Webhook(all.secret).verify(body, headers), {
    timestamp: /^\d{4}-.*Z$/,
    data: { tenant_id: 'acme', project_id: account.projectId, actor: /^key:/ },
  });
  t.throws(() => new Webhook(some.secret).verify(body, headers));
  await arrival('/some', 'tenant.suspended');
  await until('it is recorded', async () => (await deliveries(some.id))[0].status === 'delivered');
  t.match(await deliveries(some.id), { length: 1, 0: { attempts: 1, response_status: 204, next_attempt_at: null } });
  t.notMatch(JSON.stringify(await account.get(`${webhooks}/deliveries`)), 'foreign');

  const stored = JSON.stringify([await node.catalog('TABLE webhooks'), await node.catalog('TABLE audit_events')]);
  for (const secret of [all.secret, 'hush']) t.notMatch(stored + node.output, secret);
  t.notMatch(JSON.stringify(await account.get(webhooks)), all.secret);
  await account.delete(`${webhooks}/${some.id}`);
});

t.test("a member's webhooks are listed in their access, and end with their removal unless kept", async (t) => {
  const admin = await addMember(account, 'admin');
  const own = await admin.session.post(webhooks, { url: `${base}/theirs?token=hush` });
  const byKey = await admin.key.post(webhooks, { url: `${base}/kept` });
  const ids = (held: any) => held.webhooks.map(({ id }: any) => id);
  const access = await account.get(`/members/${admin.id}/access`);
  t.same([ids(access), access.webhooks[0].name], [[own.id, byKey.id], new URL(base).host]);
  t.notMatch(JSON.stringify(access), 'hush');
  t.same(ids((await account.patch(`/members/${admin.id}`, { role: 'admin' })).still_valid), []);
  t.same(ids((await account.patch(`/members/${admin.id}`, { role: 'member' })).still_valid), [own.id, byKey.id]);

  t.same(ids((await account.delete(`/members/${admin.id}?keep=${byKey.id}`)).still_valid), [byKey.id]);
  t.same(ids(await account.get(webhooks)), [all.id, byKey.id]);
  await arrival('/kept', 'member.removed');
  t.notOk(received.some(({ path, body }) => path.startsWith('/theirs') && body.includes('member.removed')));
  await account.delete(`${webhooks}/${byKey.id}`);
});

t.test('bad URLs and event types are refused', async (t) => {
  for (const [body, error] of [
    [{ url: 'ftp://127.0.0.1/' }, /http or https/],
    [{ url: base, events: ['tenant.craeted'] }, /must be one of .*tenant\.created/],
    [{ url: base, events: [] }, /leave it out/],
  ] as const)
    t.match(await account.call('POST', webhooks, body), { status: 400, text: error });
});

t.test('a change that is rolled back tells no one', async (t) => {
  const event = `INSERT INTO audit_events (project_id, event, actor, details)
    VALUES ('${account.projectId}', 'plan.never', 'system', '{}')`;
  await node.catalog(`BEGIN; ${event}; ROLLBACK`);
  t.same(await node.catalog("SELECT FROM webhook_deliveries WHERE type = 'plan.never'"), []);
});

t.test('a refusal is tried again under one id, for a day; a redirect is not followed', async (t) => {
  const [again, moved] = [await hook('/flaky', ['tenant.suspended']), await hook('/moved', ['tenant.suspended'])];
  await account.post('/tenants/acme/suspend');
  await account.post('/tenants/acme/resume');
  await until(
    'both are refused',
    async () => (await deliveries(again.id))[0].error && (await deliveries(moved.id))[0].error,
  );
  t.match(await deliveries(again.id), [{ status: 'pending', response_status: 500, error: /answered 500/ }]);
  flaky = 200;
  await retryNow();
  await until('it is taken', async () => (await deliveries(again.id))[0].status === 'delivered');
  const ids = received.filter(({ path }) => path === '/flaky').map(({ headers }) => headers['webhook-id']);
  t.ok(ids.length > 1);
  t.same([...new Set(ids)], [(await deliveries(again.id))[0].id]);

  const age = (by: string) =>
    node.catalog('UPDATE webhook_deliveries SET created_at = now() - $1::interval WHERE webhook_id = $2', [
      by,
      moved.id,
    ]);
  await age('23 hours');
  t.match(await metrics(), /^tenantry_webhooks_overdue 1$/m);
  await age('25 hours');
  await until('it is given up', async () => (await deliveries(moved.id))[0].status === 'failed');
  t.notOk(received.some(({ path }) => path === '/elsewhere'));
  for (const { id } of [again, moved]) await account.delete(`${webhooks}/${id}`);
});

t.test('slow receivers delay no job and no other receiver, and a crash loses nothing', async (t) => {
  const slow = [];
  for (let count = 0; count < 12; count++) slow.push(await hook(`/slow${count}`, ['tenant.suspended']));
  await account.post('/tenants/acme/suspend');
  await until('all wait at once', () => held.length === 12 && held.every((response) => !response.closed));
  await account.post('/tenants/acme/resume');
  const running = "SELECT FROM graphile_worker.jobs WHERE task_identifier = 'webhooks.send' AND locked_at IS NOT NULL";
  await until('they hold no job', async () => (await node.catalog(running)).length === 0);
  t.match(await deliveries(slow[0].id), [{ attempts: 1, error: null }], 'while the first attempt still waits');

  await account.tenant('last', 'shop');
  await node.kill();
  await node.start();
  await retryNow();
  await arrival(ALL, 'tenant.created', 'last');
  await until('each is sent again', () => held.length >= 24);
  for (const { id } of slow) await account.delete(`${webhooks}/${id}`);
});

t.test('failures are told, and counted', async (t) => {
  t.match(await metrics(), /^tenantry_deployments_failed 0$/m);
  await write((await account.get('/tenants/acme')).databases[0].connection.connection_string, 'a row');
  await query((await account.get('/workspaces/shop')).connection_string, 'ALTER TABLE notes ADD due date NOT NULL');
  await account.deploy('shop');
  t.match(await arrival(ALL, 'deployment.failed'), { data: { blueprint: 'shop' } });
  t.match(await metrics(), /^tenantry_deployments_failed 1$/m);

  const store = join(node.dataDir, 'backups');
  rmSync(store, { recursive: true, force: true });
  writeFileSync(store, '');
  await account.call('POST', '/tenants/acme/backup');
  t.match(await arrival(ALL, 'backup.failed'), { data: { kind: 'tenant', tenant_id: 'acme', error: /backup store/ } });
  renameSync(store, `${store}.was`);

  const far = await startPostgres();
  await node.operator.post('/servers', { url: far.url, region: 'far', kind: 'shared' });
  await account.tenant('remote', 'shop', { region: 'far' });
  await far.stop('immediate');
  t.match(await arrival(ALL, 'tenant.unreachable'), { data: { tenant_id: 'remote', outage: 'down' } });
  await far.start();
  await arrival(ALL, 'tenant.reachable', 'remote');
  t.equal(received.filter(({ body }) => body.includes('"tenant.unreachable"')).length, 1);

  await account.patch('/tenants/last/isolation', { blueprint: 'shop', isolation_level: 1, region: 'far' });
  await far.stop('immediate');
  await until('the move is counted', async () => /^tenantry_moves_failed 1$/m.test(await metrics()));
});

t.test('the command line makes, lists and deletes them', async (t) => {
  const cli = (...args: string[]) =>
    command(node, ['webhooks', ...args], { TENANTRY_URL: node.url, TENANTRY_API_KEY: account.apiKey });
  const made = JSON.parse((await cli('create', `${base}/cli`, '--event', 'backup.failed', '--json')).stdout);
  t.match(made.secret, /^whsec_/);
  t.match((await cli('deliveries', all.id)).stdout, /deployment\.failed +delivered/);
  t.match(await cli('delete', made.id, '--yes'), { code: 0 });
  t.notMatch((await cli('list')).stdout, made.id);
});

t.test('the alert rules are sound, name real metrics, and fire', async (t) => {
  const rules = join(ROOT, 'deploy/alerts.yml');
  t.match(await run(programPath('promtool'), ['check', 'rules', rules]), { code: 0 });
  const text = await metrics();
  for (const name of new Set(readFileSync(rules, 'utf8').match(/tenantry_\w+/g))) t.match(text, `# TYPE ${name} `);
  t.match(text, /^tenantry_disk_free_bytes [1-9]/m);
  await until('a server is measured', async () =>
    /^tenantry_server_database_bytes\{server="[\w-]+"\} [1-9]/m.test(await metrics()),
  );

  const series = (values: Record<string, number>) =>
    Object.entries(values).map(([name, value]) => ({ series: name, values: `${value}+0x20` }));
  const firing = (names: string[]) => ({
    expr: 'count by (alertname) (ALERTS{alertstate="firing"})',
    eval_time: '20m',
    exp_samples: names.map((name) => ({ labels: `{alertname="Tenantry${name}"}`, value: 1 })),
  });
  const state = (bad: number) =>
    series({
      'up{job="tenantry"}': 1,
      'tenantry_jobs{name="a",state="waiting"}': 0,
      'tenantry_deployments_failed{instance="a"}': bad,
      'tenantry_deployments_failed{instance="b"}': bad,
      tenantry_moves_failed: bad,
      'tenantry_servers_unreachable{kind="shared"}': bad,
      tenantry_disk_free_bytes: bad ? 5 : 50,
      tenantry_disk_size_bytes: 100,
    });
  const tests = [
    { input_series: state(0), promql_expr_test: [firing([])] },
    {
      input_series: state(1),
      promql_expr_test: [firing(['DeploymentFailed', 'MoveFailed', 'ServerUnreachable', 'DiskLow'])],
    },
    { input_series: series({ 'up{job="tenantry"}': 1 }), promql_expr_test: [firing(['CatalogDown'])] },
  ].map((test) => ({ interval: '1m', ...test }));
  const file = join(scratchFolder(), 'alerts.test.json');
  writeFileSync(file, JSON.stringify({ rule_files: [rules], tests }));
  t.match(await run(programPath('promtool'), ['test', 'rules', file]), { code: 0, stdout: /SUCCESS/ });
});
