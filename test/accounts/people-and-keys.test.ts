import t from 'tap';
import { query, withParts } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { addMember, inProject, logIn, mint, outcome } from './people.js';

const node = await startTenantry(t, { env: { TENANTRY_TRUSTED_PROXIES: '127.0.0.1' } });
const DEAD_INVITATION = '403 forbidden invitation_invalid';
const roleOf = async (api: typeof node.api) => (await api.get('/whoami')).role;

t.test('signup and login', async (t) => {
  const login = { email: ' Ada@Example.com ', password: 'pässword 1' };
  const account = await node.signUp(login);
  t.match(account.apiKey, /^tdb_sk_test_/);
  t.match(account.proxyPassword, /^tdb_[0-9a-f]{32}$/);
  const me = { email: 'ada@example.com', project_id: account.projectId, project_name: 'My Project', is_owner: true };
  t.has(await account.get('/whoami'), { ...me, role: 'admin', scope_type: 'organization' });
  t.equal(await outcome(node.api, 'POST', '/signup', login), '409 conflict email_taken');
  t.equal(
    await outcome(node.api, 'POST', '/signup', { email: 'b@example.com', password: '1234567' }),
    '400 bad_request',
  );
  t.equal(await outcome(node.api, 'POST', '/signup', { ...login, email: 'nobody' }), '400 bad_request');

  const reply = await node.api.post('/login', { email: 'ADA@example.com', password: login.password.normalize('NFD') });
  t.match(reply.session_token, /^v4\.public\./);
  t.has(reply.projects, [{ project_id: account.projectId, env: 'dev', role: 'owner' }]);
  const session = account.as(reply.session_token);
  t.has(await session.get('/whoami'), me);
  const forged = reply.session_token.replace(
    /^(.{20})./,
    (all: string, start: string) => start + (all.endsWith('A') ? 'B' : 'A'),
  );
  t.equal(await outcome(account.as(forged), 'GET', '/whoami'), '401 unauthorized');

  const wrong = await node.api.call('POST', '/login', { ...login, password: 'another one' });
  const unknown = await node.api.call('POST', '/login', { ...login, email: 'nobody@example.com' });
  t.same([wrong.status, wrong.body], [401, unknown.body], 'a wrong password and an unknown user look alike');

  const other = await logIn(account, login);
  const change = { current_password: login.password, new_password: 'a new password' };
  t.equal(
    await outcome(session, 'POST', '/change-password', { ...change, current_password: 'x' }),
    '403 forbidden wrong_password',
  );
  await session.post('/change-password', change);
  t.equal(await outcome(other, 'GET', '/whoami'), '401 unauthorized', 'a new password ends the other logins');
  t.equal(await outcome(node.api, 'POST', '/login', login), '401 unauthorized');
  await session.post('/logout');
  t.equal(await outcome(session, 'GET', '/whoami'), '401 unauthorized');

  const expiring = await logIn(account, { ...login, password: change.new_password });
  await expiring.get('/whoami');
  await node.catalog('UPDATE sessions SET expires_at = now() WHERE user_id = $1', [reply.user_id]);
  await until('the login expires', async () => (await expiring.call('GET', '/whoami')).status === 401);
});

t.test('guessing is throttled, also in parallel, without locking the user out elsewhere', async (t) => {
  const { login } = await node.signUp();
  const guesser = node.api.as(undefined, { 'x-forwarded-for': '203.0.113.7' });
  const guesses = await Promise.all(
    Array.from({ length: 20 }, (_, n) => guesser.call('POST', '/login', { ...login, password: `guess ${n}` })),
  );
  t.ok([10, 11].includes(guesses.filter(({ status }) => status === 401).length));
  const refused = await guesser.call('POST', '/login', login);
  t.equal(refused.body.code, 'rate_limited');
  t.ok(Number(refused.headers.get('retry-after')) > 0);
  t.equal(await outcome(node.api, 'POST', '/login', login), '200 ok');
});

t.test('invitations', async (t) => {
  const [owner, outsider] = await Promise.all([node.signUp(), node.signUp()]);
  const invite = async (email: string, role = 'viewer') =>
    (await owner.post('/members', { email, role })).invitation_token;
  const accept = (invitation_token: string) =>
    outcome(node.api, 'POST', '/login', { ...outsider.login, invitation_token });

  const replaced = await invite(outsider.login.email);
  t.equal((await node.api.post('/login', outsider.login)).projects.length, 1, 'an address alone admits no one');
  const expired = await invite(outsider.login.email);
  t.equal(await accept(replaced), DEAD_INVITATION);
  await node.catalog('UPDATE invitations SET expires_at = now() WHERE email = $1', [outsider.login.email]);
  t.equal(await accept(expired), DEAD_INVITATION);
  const foreign = await invite('someone.else@example.com');
  t.equal(await accept(foreign), DEAD_INVITATION);
  const { invitations } = await owner.get('/invitations');
  t.same(
    invitations.map(({ email }: any) => email),
    ['someone.else@example.com'],
  );
  t.equal(await outcome(outsider, 'DELETE', `/invitations/${invitations[0].id}`), '404 not_found no_such_invitation');
  await owner.delete(`/invitations/${invitations[0].id}`);
  const withdrawn = { email: invitations[0].email, password: 'long enough', invitation_token: foreign };
  t.equal(await outcome(node.api, 'POST', '/signup', withdrawn), DEAD_INVITATION);

  const token = await invite(outsider.login.email, 'member');
  t.same((await Promise.all([accept(token), accept(token)])).sort(), ['200 ok', DEAD_INVITATION], 'it works once');
  const session = await logIn(outsider, outsider.login);
  t.equal(await roleOf(session), 'admin');
  t.equal(await roleOf(inProject(session, owner.projectId)), 'write');
  t.equal(
    await outcome(inProject(outsider, owner.projectId), 'GET', '/whoami'),
    '404 not_found no_such_project',
    'keys stay at home',
  );
  t.equal(
    await outcome(owner, 'POST', '/members', { email: outsider.login.email, role: 'admin' }),
    '409 conflict already_member',
  );

  const viewer = await addMember(owner, 'viewer');
  t.has(await viewer.key.get('/whoami'), { project_id: owner.projectId, role: 'read' }, 'a signup key is no stronger');
});

t.test('demoting and removing take effect at once, on logins, keys and invitations', async (t) => {
  const owner = await node.signUp();
  const { url } = await owner.workspace('shop', { mode: 'control', ddl: 'CREATE TABLE notes (n int)' });
  const admin = await addMember(owner, 'admin');
  const first = await mint(admin.session, 'admin', 'project');
  const second = await mint(first.api, 'admin', 'project');
  const wire = withParts(url, { password: second.proxy_password });
  const pending = { email: 'friend@example.com', password: 'long enough' };
  const { invitation_token } = await admin.session.post('/members', { ...pending, role: 'viewer' });
  const all = [admin.session, admin.key, first.api, second.api];
  t.same(await Promise.all(all.map(roleOf)), Array(4).fill('admin'));
  await query(wire, 'INSERT INTO notes VALUES (1)');

  await owner.patch(`/members/${admin.id}`, { role: 'viewer' });
  t.same(await Promise.all(all.map(roleOf)), Array(4).fill('read'));
  await t.rejects(query(wire, 'INSERT INTO notes VALUES (2)'), { code: '42501' });
  t.equal(await outcome(node.api, 'POST', '/signup', { ...pending, invitation_token }), DEAD_INVITATION);

  await owner.patch(`/members/${admin.id}`, { role: 'owner' });
  t.has(await second.api.get('/whoami'), { role: 'admin', is_owner: true }, 'keys recover with their creator');

  await owner.delete(`/members/${admin.id}`);
  for (const api of all) t.equal(await outcome(api, 'GET', '/whoami'), '401 unauthorized');
  await t.rejects(query(wire, 'SELECT 1'), { code: '28P01' });
  t.same((await node.api.post('/login', admin.login)).projects, []);
});

t.test('owners', async (t) => {
  const owner = await node.signUp();
  const { user_id } = await owner.get('/whoami');
  const project = `/projects/${owner.projectId}`;
  t.equal(await outcome(owner, 'PATCH', `/members/${user_id}`, { role: 'admin' }), '409 conflict last_owner');
  t.equal(await outcome(owner, 'DELETE', `/members/${user_id}`), '409 conflict last_owner');
  t.equal(await outcome(owner, 'POST', `${project}/team`, { user_id, role: 'viewer' }), '409 conflict last_owner');

  const admin = await addMember(owner, 'admin');
  for (const [method, path, body] of [
    ['POST', '/members', { email: 'x@example.com', role: 'owner' }],
    ['PATCH', `/members/${admin.id}`, { role: 'owner' }],
    ['PATCH', `/members/${user_id}`, { role: 'viewer' }],
    ['DELETE', `/members/${user_id}`],
    ['POST', `${project}/team`, { user_id: admin.id, role: 'owner' }],
    ['POST', `${project}/team`, { user_id, role: 'viewer' }],
    ['PATCH', project, { name: 'Mine' }],
    ['DELETE', project],
  ] as const) {
    for (const api of [admin.session, admin.key])
      t.equal(await outcome(api, method, path, body), '403 forbidden', path);
  }

  await owner.patch(`/members/${admin.id}`, { role: 'owner' });
  await Promise.all([
    owner.call('PATCH', `/members/${admin.id}`, { role: 'admin' }),
    admin.session.call('PATCH', `/members/${user_id}`, { role: 'admin' }),
  ]);
  const { members } = await owner.get('/members');
  t.same(members.map(({ role }: any) => role).sort(), ['admin', 'owner'], 'two who demote each other leave one');
  t.equal((await owner.get('/whoami')).is_owner, members[0].role === 'owner');
});

t.test('overrides, and the ways round them', async (t) => {
  const owner = await node.signUp();
  const { project_id: guarded } = await owner.post('/projects', { name: 'Guarded' });
  const team = `/projects/${guarded}/team`;
  const [admin, viewer] = await Promise.all([addMember(owner, 'admin'), addMember(owner, 'viewer')]);
  const { id: keyThere } = await mint(inProject(owner, guarded), 'read', 'project');
  await owner.post(team, { email: admin.login.email, role: 'viewer' });
  t.has((await owner.get(team)).team, [{ user_id: admin.id, role: 'viewer' }]);

  t.same([await roleOf(admin.session), await roleOf(inProject(admin.session, guarded))], ['admin', 'read']);
  t.equal(await roleOf(inProject(admin.key, guarded)), 'read', 'an earlier organization key is lowered');
  for (const [method, path, body] of [
    ['POST', '/apikeys', { name: 'wide', role: 'write', scope_type: 'organization' }],
    ['POST', '/members', { email: 'accomplice@example.com', role: 'admin' }],
    ['PATCH', `/members/${viewer.id}`, { role: 'member' }],
    ['DELETE', `${team}/${admin.id}`],
    ['DELETE', `/apikeys/${keyThere}`],
  ] as const) {
    t.equal(await outcome(admin.session, method, path, body), '403 role_required', `${method} ${path}`);
  }
  await mint(admin.session, 'read', 'organization');
  await owner.delete(`${team}/${admin.id}`);
  t.equal(await roleOf(inProject(admin.key, guarded)), 'admin');

  await owner.post(team, { user_id: viewer.id, role: 'admin' });
  const raised = inProject(viewer.session, guarded);
  const key = await mint(raised, 'admin', 'project');
  t.equal(await roleOf(inProject(viewer.key, guarded)), 'read', 'a key never rises above what it was minted with');
  for (const [path, body] of [
    ['/apikeys', { name: 'wide', role: 'admin', scope_type: 'organization' }],
    ['/members', { email: 'accomplice@example.com', role: 'viewer' }],
    ['/projects', { name: 'Mine' }],
  ] as const) {
    t.equal(await outcome(raised, 'POST', path, body), '403 role_required', path);
  }
  await owner.delete(`${team}/${viewer.id}`);
  t.equal(await roleOf(key.api), 'read');
  t.equal(
    await outcome(owner, 'POST', team, { email: 'stranger@example.com', role: 'viewer' }),
    '404 not_found no_such_member',
  );
});

t.test('live and test keys', async (t) => {
  const account = await node.signUp();
  const refusal = await account.call('POST', '/projects', { name: 'Shop', env: 'prod' });
  t.match([refusal.status, refusal.body.error], [401, /test key.*live key/]);
  const session = await logIn(account, account.login);
  const prod = await session.post('/projects', { name: 'Shop', env: 'prod' });
  t.match(prod.api_key, /^tdb_sk_live_/);
  t.equal(await outcome(account, 'GET', `/projects/${prod.project_id}`), '401 unauthorized');
  t.equal(await outcome(inProject(account, 'shop'), 'GET', '/apikeys'), '401 unauthorized');

  const live = await mint(inProject(session, prod.project_id), 'admin', 'organization');
  t.equal(await outcome(live.api, 'GET', '/whoami'), '401 unauthorized');
  t.equal(await outcome(live.api, 'POST', '/projects', { name: 'Second', env: 'prod' }), '201 created');
  t.equal(await outcome(account, 'DELETE', `/apikeys/${live.id}`), '401 unauthorized');
  const accomplice = { email: 'accomplice@example.com', role: 'admin' };
  t.equal(await outcome(account, 'POST', '/members', accomplice), '403 forbidden', 'a member would reach prod');

  const { connection_string } = await account
    .as(prod.api_key)
    .post('/workspaces', { name: 'app', database: 'PostgreSQL', mode: 'control' });
  await query(withParts(connection_string, { password: live.proxy_password }), 'SELECT 1');
  await t.rejects(query(withParts(connection_string, { password: account.proxyPassword }), 'SELECT 1'), {
    code: '28P01',
  });
});

t.test('keys', async (t) => {
  const account = await node.signUp();
  await account.workspace('shop');
  for (const fields of [
    { role: 'mcp' },
    { role: 'root' },
    { name: ' ' },
    { scope_values: ['shop'] },
    { scope_type: 'workspace' },
    { scope_type: 'tenant', scope_values: ['shop'] },
    { expires_at: '2001-01-01T00:00:00Z' },
    { expires_at: 'tomorrow' },
  ]) {
    const body = { name: 'k', role: 'read', scope_type: 'project', ...fields };
    t.equal(await outcome(account, 'POST', '/apikeys', body), '400 bad_request', JSON.stringify(fields));
  }

  const scoped = await mint(account, 'write', 'workspace', { scope_values: ['shop'] });
  const listed = async (id: string) => (await account.get('/apikeys')).api_keys.find((key: any) => key.id === id);
  const shown = {
    key: `tdb_sk_test_...${scoped.api_key.slice(-4)}`,
    key_name: 'write workspace',
    scope_values: ['shop'],
  };
  t.has(await listed(scoped.id), { ...shown, is_active: true, last_used_at: null });
  await scoped.api.get('/whoami');
  t.ok((await listed(scoped.id)).last_used_at);

  const pinned = await mint(account, 'admin', 'project');
  const [own] = (await account.get('/apikeys')).api_keys.slice(-1);
  const wide = { name: 'wide', role: 'read', scope_type: 'organization' };
  t.equal(await outcome(pinned.api, 'POST', '/apikeys', wide), '403 scope_denied');
  t.equal(await outcome(pinned.api, 'GET', '/apikeys?all_projects=true'), '403 scope_denied');
  t.equal(await outcome(pinned.api, 'DELETE', `/apikeys/${own.id}`), '403 scope_denied');
  const elsewhere = account.as((await account.post('/projects', { name: 'Other' })).api_key);
  t.equal(await outcome(elsewhere, 'DELETE', `/apikeys/${pinned.id}`), '404 not_found no_such_key');
  t.same([(await account.get('/apikeys')).count, (await account.get('/apikeys?all_projects=true')).count], [3, 4]);

  await account.delete(`/apikeys/${scoped.id}`);
  t.equal(await outcome(scoped.api, 'GET', '/whoami'), '401 unauthorized');
  t.equal((await listed(scoped.id)).is_active, false);

  const expires_at = new Date(Date.now() + 3_600_000).toISOString();
  const brief = await mint(account, 'admin', 'project', { expires_at });
  t.equal((await mint(brief.api, 'admin', 'project')).expires_at, expires_at, 'a key cannot outlive itself');
  const later = { ...wide, scope_type: 'project', expires_at: '2999-01-01T00:00:00Z' };
  t.equal(await outcome(brief.api, 'POST', '/apikeys', later), '403 forbidden outlives_caller');
  await node.catalog('UPDATE api_keys SET expires_at = now() WHERE id = $1', [brief.id]);
  await until('the key expires', async () => (await brief.api.call('GET', '/whoami')).status === 401);

  const [{ stored }] = await node.catalog(
    'SELECT concat((SELECT json_agg(k) FROM api_keys k), (SELECT json_agg(e) FROM audit_events e), (SELECT json_agg(u) FROM users u)) AS stored',
  );
  for (const secret of [scoped.api_key, scoped.proxy_password, account.apiKey, account.login.password]) {
    t.notOk((stored + node.output).includes(secret), 'no secret is stored, audited or logged');
  }
});
