import t from 'tap';
import { query, withParts } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { inProject, logIn, mint, outcome } from './people.js';

const node = await startTenantry(t, { env: { TENANTRY_TRUSTED_PROXIES: '127.0.0.1,10.0.0.0/8' } });
const names = ({ projects }: any) => projects.map(({ slug }: any) => slug);

t.test('creating, listing and choosing projects', async (t) => {
  const account = await node.signUp();
  const behindBalancer = account.as(account.apiKey, { 'x-forwarded-for': '192.0.2.1, 2001:db8::7, 10.1.1.1' });
  const shop = await behindBalancer.post('/projects', { name: 'Café Shop', tags: { team: 'a:b' } });
  t.match(shop.project_id, /^tdb_[0-9a-f]{8}$/);
  t.has(shop, { slug: 'cafe-shop', app_key: 'cafe_shop', env: 'dev', status: 'active', is_default: false });
  t.has(shop, { default_lifespan: '7d', max_branches: 10, storage_quota_gib: 0.25, network_mode: 'restricted' });
  t.same(shop.allowed_cidrs, ['127.0.0.0/8', '::1/128', '2001:db8::7/128']);
  await query(shop.main_branch.database_url, 'CREATE TABLE notes (n int)');

  const twin = await account.post('/projects', { name: 'Café Shop' });
  t.has(twin, { slug: 'cafe-shop-2', app_key: 'cafe_shop_2' });
  const staging = await account.post('/projects', { name: 'Default', app_key: 'cafe_shop', env: 'staging' });
  t.has(staging, { slug: 'default-2', default_lifespan: '1y' });
  for (const taken of [{ app_key: 'cafe_shop' }, { slug: 'cafe-shop' }]) {
    t.equal(
      await outcome(account, 'POST', '/projects', { name: 'x', ...taken }),
      '409 conflict project_already_exists',
    );
  }
  for (const fields of [
    { name: '' },
    { slug: 'default' },
    { slug: 'Has Space' },
    { slug: 'a'.repeat(65) },
    { slug: account.projectId },
    { app_key: 'ab' },
    { app_key: 'not-snake' },
    { env: 'qa' },
    { default_lifespan: 'soon' },
    { max_branches: 0 },
    { network_mode: 'open' },
    { allowed_cidrs: ['10.0.0.0/33'] },
    { allowed_cidrs: ['example.com'] },
    { tags: { a: 1 } },
    { tags: { a: '\u0000' } },
  ]) {
    t.equal(
      await outcome(account, 'POST', '/projects', { name: 'x', ...fields }),
      '400 bad_request',
      JSON.stringify(fields),
    );
  }

  await account.workspace('app');
  await account.tenant('acme', 'app');
  const all = await account.get('/projects');
  t.same(names(all), ['default-2', 'cafe-shop-2', 'cafe-shop', 'my-project']);
  t.has(all.projects[3], {
    workspaces: 1,
    tenants: 1,
    branch_count: 1,
    api_key_count: 1,
    database_types: ['PostgreSQL'],
  });
  t.same(names(await account.get('/projects?env=staging')), ['default-2']);
  t.same(names(await account.get('/projects?is_default=true')), ['my-project']);
  t.same(names(await account.get('/projects?is_default=false&env=dev')), ['cafe-shop-2', 'cafe-shop']);
  t.same(names(await account.get('/projects?tag=team:a:b')), ['cafe-shop']);
  t.same(names(await account.get('/projects?status=failed')), []);

  const chosen = async (api: typeof node.api) => (await api.get('/whoami')).project_id;
  t.equal(await chosen(inProject(account, twin.project_id)), twin.project_id);
  t.equal(await chosen(inProject(account, 'cafe-shop')), shop.project_id);
  t.equal(await chosen(inProject(account, 'Default')), staging.project_id);
  t.equal(await chosen(inProject(account, 'default')), account.projectId);
  t.equal(await outcome(account, 'GET', `/projects/${encodeURIComponent('Café Shop')}`), '409 conflict');
  t.equal(await outcome(inProject(account, 'Café Shop'), 'GET', '/whoami'), '409 conflict');
  t.equal(await outcome(inProject(account, 'nothing'), 'GET', '/whoami'), '404 not_found no_such_project');
  t.equal(
    (await inProject(account, 'nothing').get('/projects/cafe-shop')).project_id,
    shop.project_id,
    'the path wins',
  );

  const pinned = inProject(account.as(shop.api_key), account.projectId);
  t.equal(await chosen(pinned), shop.project_id, 'a pinned key ignores the header');
  t.equal(await outcome(pinned, 'GET', `/projects/${account.projectId}`), '404 not_found no_such_project');
  t.same(names(await pinned.get('/projects')), ['cafe-shop']);

  const session = await logIn(account, account.login);
  const switched = account.as((await session.post('/projects/cafe-shop/switch')).session_token);
  t.same([await chosen(switched), await chosen(session)], [shop.project_id, account.projectId]);
  await session.post('/logout');
  t.equal(await outcome(switched, 'GET', '/whoami'), '401 unauthorized');
});

t.test('changing a project, and its audit trail', async (t) => {
  const account = await node.signUp();
  const path = `/projects/${account.projectId}`;
  const { updated_at } = await account.get(path);
  for (const nothing of [{}, { unknown: 1, status: 'failed', plan: 'gold' }, { env: 'dev', is_default: true }]) {
    t.has(await account.patch(path, nothing), { updated_at, status: 'active', plan: 'default' });
  }
  for (const refused of [{ env: 'prod' }, { app_key: 'other_key' }]) {
    t.equal(await outcome(account, 'PATCH', path, refused), '400 bad_request');
  }
  t.equal(await outcome(account, 'PATCH', path, { is_default: false }), '400 bad_request default_required');
  t.equal(await outcome(account, 'PATCH', path, { storage_quota_gib: 5.5 }), '403 forbidden quota_above_plan');
  await t.rejects(node.catalog("UPDATE projects SET env = 'prod'"), /never change/);
  await t.rejects(node.catalog("UPDATE projects SET app_key = app_key || 'x'"), /never change/);

  const changed = await account.call('PATCH', path, {
    name: 'Renamed',
    allowed_cidrs: [' 10.1.2.3/8', '10.0.0.0/8', '::1'],
  });
  const details = { name: 'Renamed', allowed_cidrs: ['10.0.0.0/8', '::1/128'] };
  t.has(changed.body, details);
  const { project_name, key_id } = await account.get('/whoami');
  t.equal(project_name, 'Renamed');

  const trail = async (filter: string) => (await account.get(`${path}/audit?${filter}`)).events;
  const [event, ...earlier] = await trail('');
  t.has(event, {
    event: 'project.updated',
    actor: `key:${key_id}`,
    request_id: changed.headers.get('x-request-id'),
    details,
  });
  t.same(
    earlier.map(({ event }: any) => event),
    ['project.provisioned', 'api_key.created', 'project.created'],
  );
  for (const filter of [
    'event=project.updated',
    `actor=key:${key_id}`,
    `since=${event.timestamp.replace('Z', '+00:00')}`,
  ]) {
    t.same(await trail(filter), [event], filter);
  }
  t.equal((await trail('since=1h')).length, 4);
  t.equal(await outcome(account, 'GET', `${path}/audit?since=lately`), '400 bad_request');
  t.equal(await outcome(account, 'DELETE', `${path}/audit`), '405 method_not_allowed');
  for (const edit of ["UPDATE audit_events SET actor = 'x'", 'DELETE FROM audit_events', 'TRUNCATE audit_events']) {
    await t.rejects(node.catalog(edit), /append-only/);
  }
});

t.test('there is always exactly one default', async (t) => {
  const account = await node.signUp();
  const first = `/projects/${account.projectId}`;
  t.equal(await outcome(account, 'DELETE', first), '400 bad_request cannot_delete_last_project');
  const made = await Promise.all([1, 2, 3, 4].map(() => account.post('/projects', { name: '1' })));
  t.same(made.map(({ app_key }) => app_key).sort(), ['app_1', 'app_1_2', 'app_1_3', 'app_1_4']);
  t.equal(await outcome(account, 'DELETE', first), '400 bad_request cannot_delete_default');

  const { organization_id } = made[0];
  for (const change of ['is_default = true', 'is_default = false', "status = 'deleted'"]) {
    await t.rejects(
      node.catalog(`UPDATE projects SET ${change} WHERE organization_id = $1`, [organization_id]),
      /default/,
    );
  }
  const paths = [first, ...made.map(({ project_id }) => `/projects/${project_id}`)];
  const replies = await Promise.all(
    paths.flatMap((path) => [account.call('PATCH', path, { is_default: true }), account.call('DELETE', path)]),
  );
  t.same(
    replies.filter(({ status }) => ![200, 400, 404].includes(status)).map(({ text }) => text),
    [],
  );
  t.has(await account.get('/projects?is_default=true'), { count: 1, projects: [{ status: 'active' }] });
});

t.test('a failed provisioning shows, and can be driven again', async (t) => {
  const account = await node.signUp();
  await node.catalog("UPDATE servers SET status = 'draining'");
  const path = `/projects/${(await account.post('/projects', { name: 'Unlucky' })).project_id}`;
  const status = () => account.get(`${path}/provisioning-status`);
  await until('it fails', async () => (await status()).status === 'failed');
  t.match((await status()).last_error, /No shared server/);
  await node.catalog("UPDATE servers SET status = 'active'");

  const outcomes = await Promise.all([1, 2, 3].map(() => outcome(account, 'POST', `${path}/reprovision`)));
  t.match(outcomes.sort().join(), /^200 ok(,409 conflict (provisioning_in_progress|already_active)){2}$/);
  await until('it is active', async () => (await status()).status === 'active');
  t.same(await query((await account.get(`${path}/branches/main`)).database_url, 'SELECT 1 AS n'), [{ n: 1 }]);
  t.equal(await outcome(account, 'POST', `${path}/reprovision`), '409 conflict already_active');
});

t.test('deleting drops everything, and keeps the record for 30 days', async (t) => {
  const account = await node.signUp();
  const path = `/projects/${account.projectId}`;
  await account.workspace('app', { ddl: 'CREATE TABLE notes (n int)' });
  const tenant = await account.tenant('acme', 'app');
  const key = await mint(account, 'admin', 'project');
  const databases = await node.catalog(
    'SELECT name, family FROM databases WHERE owner_id IN (SELECT owner_id FROM routes WHERE project_id = $1)',
    [account.projectId],
  );
  const prefixes = databases.flatMap(({ name, family }) => [`${name}%`, `${family}%`]);
  const leftovers = () =>
    query(
      node.serverUrl,
      'SELECT datname FROM pg_database WHERE datname LIKE ANY ($1) UNION SELECT rolname FROM pg_roles WHERE rolname LIKE ANY ($1)',
      [prefixes],
    );
  t.ok((await leftovers()).length > 3);
  const heir = await account.post('/projects', { name: 'Heir', is_default: true });

  t.equal((await account.delete(path)).status, 'deleting');
  t.equal(await outcome(key.api, 'GET', '/whoami'), '401 unauthorized');
  await t.rejects(query(tenant.url, 'SELECT 1'), { code: '28P01' });
  t.equal((await account.get('/whoami')).project_id, heir.project_id, 'an organization key lives on');
  await query(withParts((await account.workspace('next')).url, { password: account.proxyPassword }), 'SELECT 1');
  await until('it is deleted', async () => (await account.get(path)).status === 'deleted');
  await until('its databases and roles are gone', async () => (await leftovers()).length === 0);

  t.same(
    [names(await account.get('/projects')), names(await account.get('/projects?status=deleted'))],
    [['heir'], ['my-project']],
  );
  t.equal((await account.get(`${path}/audit?event=project.deleted`)).count, 1);
  t.equal(await outcome(account, 'POST', `${path}/reprovision`), '409 conflict archived');
  t.equal(await outcome(inProject(account, account.projectId), 'GET', '/workspaces'), '404 not_found no_such_project');
  t.has(await account.post('/projects', { name: 'My Project' }), { slug: 'my-project', app_key: 'my_project' });

  await node.catalog("UPDATE projects SET deleted_at = now() - interval '31 days' WHERE id = $1", [account.projectId]);
  await until('the record is gone', async () => (await account.call('GET', path)).status === 404);
  t.same(await node.catalog('SELECT FROM audit_events WHERE project_id = $1', [account.projectId]), []);
});

t.test('plans', async (t) => {
  const [account, neighbour] = await Promise.all([node.signUp(), node.signUp()]);
  const { operator } = node;
  const path = `/projects/${account.projectId}`;
  t.has(await operator.get('/plans/default'), { requests_per_minute: null, max_storage_quota_gib: 5 });
  t.equal(await outcome(operator, 'POST', '/plans', { name: 'small', max_tenant: 1 }), '400 bad_request');
  await operator.post('/plans', { name: 'small', max_storage_quota_gib: 0.1 });
  t.equal(await outcome(operator, 'POST', '/plans', { name: 'small' }), '409 conflict plan_exists');
  await operator.ok('PUT', `${path}/plan`, { plan: 'small' });
  t.has(await account.get(path), { plan: 'small', storage_quota_gib: 0.1 });
  t.equal(await outcome(account, 'PATCH', path, { storage_quota_gib: 0.2 }), '403 forbidden quota_above_plan');
  t.equal(await outcome(operator, 'DELETE', '/plans/small'), '409 conflict');
  const second = await account.post('/projects', { name: 'Second' });
  t.equal(second.plan, 'small', 'a new project is no way out of a plan');

  await operator.patch('/plans/small', { requests_per_minute: 3 });
  const replies = await Promise.all([1, 2, 3, 4, 5].map(() => account.call('GET', '/whoami')));
  t.same(replies.map(({ status }) => status).sort(), [200, 200, 200, 429, 429]);
  t.match(replies.find(({ status }) => status === 429)!.headers.get('retry-after'), /^[1-9]\d?$/);
  t.equal(await outcome(neighbour, 'GET', '/whoami'), '200 ok');

  for (const id of [account.projectId, second.project_id])
    await operator.ok('PUT', `/projects/${id}/plan`, { plan: 'default' });
  t.equal((await account.get(`${path}/audit?actor=operator`)).count, 3);
  await operator.delete('/plans/small');
  t.equal((await operator.get('/plans')).count, 1);
});
