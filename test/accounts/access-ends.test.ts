import t from 'tap';
import { mintToken } from '../data-api/tokens.js';
import { Account, type Api } from '../support/api.js';
import { connect, query } from '../support/postgres.js';
import { borrowTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { addMember, inProject, logIn, mint } from './people.js';

const node = await borrowTenantry(t);
const owner = await node.signUp();
const project = `/projects/${owner.projectId}`;
await owner.workspace('shop', { ddl: 'CREATE TABLE notes (n int)' });
for (const id of ['acme', 'zeta']) await owner.tenant(id, 'shop');

const urlOf = async (api: Api, tenant: string) =>
  (await api.get(`/tenants/${tenant}`)).databases[0].connection.connection_string as string;
const works = (url: string) =>
  query(url, 'SELECT 1').then(
    () => true,
    (error) => (error.code === '28P01' ? false : Promise.reject(error)),
  );
const status = async (api: Api, method = 'GET', path = '/whoami', body?: object) =>
  (await api.call(method, path, body)).status;
const tokenOf = (api: Api, scopes: string[]) =>
  mintToken(
    new Account(node.url, api.token!, '', owner.projectId, owner.login),
    scopes,
    { tenants: ['acme'] },
    { 'x-tenant': 'acme', 'x-blueprint': 'shop' },
  );
const named = (passwords: any[]) => passwords.map(({ database, role }) => `${database} ${role}`);
const ids = (items: any[]) => items.map(({ id }) => id);
const NOTHING = { api_keys: [], tokens: [], webhooks: [], passwords: [] };

t.test('every reply that shows a password is on record, and no other', async (t) => {
  const admin = await addMember(owner, 'admin');
  const held = async () => named((await owner.get(`/members/${admin.id}/access`)).passwords).sort();
  for (const list of ['/tenants', '/workspaces', '/projects']) await admin.session.get(list);
  t.same(await held(), []);

  await admin.session.get('/workspaces/shop');
  await admin.key.get(`${project}/branches`);
  const reader = await mint(admin.session, 'read', 'tenant', { scope_values: ['zeta'] });
  await urlOf(reader.api, 'zeta');
  await owner.delete(`/apikeys/${reader.id}`);
  const create = () =>
    admin.key.call(
      'POST',
      '/tenants',
      { tenant_id: 'once', databases: [{ blueprint: 'shop' }] },
      { 'idempotency-key': 'one' },
    );
  const first = await create();
  await admin.session.post('/projects', { name: 'Second' });
  t.same(await held(), [
    'main_branch admin',
    'main_branch admin',
    'shop__once admin',
    'shop__zeta read',
    'shop_workspace admin',
  ]);

  await owner.post('/tenants/once/rotate-password');
  t.same((await create()).body, first.body, 'a replay repeats the old password, and does not show the new one');
  t.notOk((await held()).includes('shop__once admin'));
  await admin.session.post('/tenants/once/rotate-password');
  t.ok((await held()).includes('shop__once admin'));
  t.notMatch(JSON.stringify(await owner.get(`/members/${admin.id}/access`)), /tdb_[0-9a-f]{32}/);
});

t.test('a plain removal revokes keys and tokens, and says which passwords are left', async (t) => {
  const admin = await addMember(owner, 'admin');
  const [own, byKey] = [await tokenOf(admin.session, ['query:read']), await tokenOf(admin.key, ['query:read'])];
  const url = await urlOf(admin.session, 'acme');
  t.equal((await own.query('TABLE notes')).status, 200);
  t.same(ids((await owner.get(`/members/${admin.id}/access`)).tokens), [own.token_id, byKey.token_id]);

  const { still_valid, rotated } = await owner.delete(`/members/${admin.id}`);
  t.same(
    [still_valid.api_keys, still_valid.tokens, named(still_valid.passwords), rotated],
    [[], [], ['shop__acme admin'], []],
  );
  for (const token of [own, byKey]) t.equal((await token.query('TABLE notes')).status, 401);
  t.ok(await works(url));
});

t.test('rotating replaces just what they were shown, and ends its connections', async (t) => {
  const viewer = await addMember(owner, 'viewer');
  const [theirs, application] = [await urlOf(viewer.session, 'acme'), await urlOf(owner, 'acme')];
  const unseen = await urlOf((await mint(owner, 'read', 'project')).api, 'zeta');
  const [spy, app] = [await connect(theirs), await connect(application)];
  t.teardown(() => Promise.all([spy.end(), app.end()]));

  const reply = await owner.delete(`/members/${viewer.id}?rotate=true`);
  t.same([named(reply.rotated), reply.still_valid], [['shop__acme read'], NOTHING]);
  t.same([await works(theirs), await works(application), await works(unseen)], [false, true, true]);
  await t.rejects(spy.query('SELECT 1'));
  await app.query('SELECT 1');
  t.ok(await works(await urlOf((await mint(owner, 'read', 'project')).api, 'acme')), 'its successor works');
});

t.test('a grace keeps the old password alive, and in sight, until it ends', async (t) => {
  const [first, second] = await Promise.all([addMember(owner, 'member'), addMember(owner, 'member')]);
  const url = await urlOf(first.session, 'zeta');
  await urlOf(second.session, 'zeta');
  t.equal(await status(owner, 'DELETE', `/members/${first.id}?rotate=true&grace_seconds=-1`), 400);
  const { still_valid } = await owner.delete(`/members/${first.id}?rotate=true&grace_seconds=3600`);
  t.match(still_valid.passwords, [{ database: 'shop__zeta', expires_at: String }]);
  t.ok(await works(url));
  const successor = await urlOf((await mint(owner, 'write', 'project')).api, 'zeta');
  await owner.delete(`/members/${second.id}?rotate=true`);
  t.same([await works(url), await works(successor)], [false, true], 'a later removal cuts the grace short');
});

t.test('someone who keeps asking while they are removed never gets the new password', async (t) => {
  const member = await addMember(owner, 'member');
  const seen = new Set([await urlOf(member.session, 'acme')]);
  const ask = async () => {
    for (let asked = 0; asked < 500; asked++) {
      const { body } = await member.session.call('GET', '/tenants/acme');
      if (!body.success) return;
      seen.add(body.databases[0].connection.connection_string);
    }
  };
  await Promise.all([ask(), ask(), ask(), ask(), owner.delete(`/members/${member.id}?rotate=true`)]);
  for (const url of seen) t.notOk(await works(url));
});

t.test('kept keys and tokens go on at their role, and are never owner', async (t) => {
  const leaver = await addMember(owner, 'owner');
  const [app, other] = [
    await mint(leaver.session, 'admin', 'organization'),
    await mint(leaver.session, 'read', 'project'),
  ];
  const token = await tokenOf(leaver.session, ['query:write']);
  const remove = (api: Api, keep: string) => api.call('DELETE', `/members/${leaver.id}?keep=${keep}`);
  t.match((await remove(owner, (await owner.get('/whoami')).key_id)).body, { http_status: 400, reason: 'not_theirs' });
  const brief = await mint(owner, 'admin', 'organization', { expires_at: new Date(Date.now() + 3_600_000) });
  t.match((await remove(brief.api, app.id)).body, { http_status: 403, reason: 'outlives_caller' });
  t.has(await app.api.get('/whoami'), { is_owner: true }, 'a refusal changes nothing');

  const { still_valid } = (await remove(owner, `${app.id.toUpperCase()}, ${token.token_id}`)).body;
  t.same([ids(still_valid.api_keys), ids(still_valid.tokens)], [[app.id], [token.token_id]]);
  t.same([await status(other.api), await status(leaver.session)], [401, 401]);
  t.equal((await token.query('INSERT INTO notes VALUES ($1)', [1])).status, 200);
  t.ok(await works(await urlOf(app.api, 'acme')));
  const child = await mint(app.api, 'admin', 'organization');
  const rejoin = async (role: string) =>
    logIn(owner, leaver.login, (await owner.post('/members', { email: leaver.login.email, role })).invitation_token);
  await rejoin('owner');
  for (const role of ['owner', 'viewer']) {
    await owner.patch(`/members/${leaver.id}`, { role });
    for (const key of [app, child]) t.has(await key.api.get('/whoami'), { role: 'admin', is_owner: false }, role);
  }
  await owner.delete(`/members/${leaver.id}`);
  t.same([await status(app.api), (await token.query('TABLE notes')).status], [401, 401], 'each removal decides anew');
});

t.test('nobody keeps or rotates in a project where they are no admin', async (t) => {
  const session = await logIn(owner, owner.login);
  const [leaver, admin] = await Promise.all([addMember(owner, 'admin'), addMember(owner, 'admin')]);
  const { project_id: guarded } = await session.post('/projects', { name: 'Guarded' });
  const there = await mint(inProject(leaver.session, guarded), 'write', 'project');
  const wide = await mint(leaver.session, 'admin', 'organization');
  await there.api.get(`/projects/${guarded}/branches/main`);
  await owner.post(`/projects/${guarded}/team`, { user_id: admin.id, role: 'viewer' });
  for (const choice of [`keep=${there.id}`, `keep=${wide.id}`, 'rotate=true']) {
    t.equal(await status(admin.session, 'DELETE', `/members/${leaver.id}?${choice}`), 403, choice);
  }
  t.equal(await status(leaver.session), 200);
});

t.test('a lower role ends what exceeds it, and no more', async (t) => {
  const admin = await addMember(owner, 'admin');
  const [token, kept] = [await tokenOf(admin.session, ['query:write']), await mint(admin.session, 'write', 'project')];
  const insert = async () => (await token.query('INSERT INTO notes VALUES ($1)', [2])).status;
  const strong = await urlOf(admin.session, 'acme');
  const weak = await urlOf((await mint(admin.session, 'read', 'project')).api, 'acme');
  t.equal(await insert(), 200);

  const lowered = await owner.patch(`/members/${admin.id}?keep=${kept.id}`, { role: 'viewer' });
  t.same([named(lowered.still_valid.passwords), ids(lowered.still_valid.api_keys)], [['shop__acme admin'], [kept.id]]);
  t.same([await insert(), (await token.query('TABLE notes')).status], [403, 200]);
  t.has(await kept.api.get('/whoami'), { role: 'write' });
  t.same(named((await owner.patch(`/members/${admin.id}`, { rotate: true })).rotated), ['shop__acme admin']);
  t.same([await works(strong), await works(weak)], [false, true]);
  await owner.patch(`/members/${admin.id}`, { role: 'admin' });
  t.equal(await insert(), 200, 'a token recovers with its creator');

  const again = await urlOf(admin.session, 'acme');
  await owner.post(`${project}/team?rotate=true`, { user_id: admin.id, role: 'member' });
  t.notOk(await works(again), 'an override that lowers');
  await owner.patch(`/members/${admin.id}`, { role: 'viewer' });
  const byOverride = await urlOf(admin.session, 'acme');
  await owner.delete(`${project}/team/${admin.id}?rotate=true`);
  t.same([await works(byOverride), await works(weak)], [false, true], 'the end of one that raised');
});

t.test("revoking a key rotates that key's passwords, and names what was made with it", async (t) => {
  const leaked = await mint(owner, 'admin', 'project');
  const child = await mint(leaked.api, 'admin', 'project');
  const [grandchild, token] = [await mint(child.api, 'read', 'project'), await tokenOf(leaked.api, ['query:read'])];
  const [shown, other] = [await urlOf(leaked.api, 'zeta'), await urlOf(owner, 'acme')];
  t.same(named((await owner.get(`/apikeys/${leaked.id}/access`)).passwords), ['shop__zeta admin']);
  const { still_valid } = await owner.delete(`/apikeys/${leaked.id}?rotate=true`);
  t.same(
    [ids(still_valid.api_keys), ids(still_valid.tokens), still_valid.passwords],
    [[child.id, grandchild.id], [token.token_id], []],
  );
  t.same([await works(shown), await works(other)], [false, true]);
});

t.test('hundreds of passwords are rotated in one removal', async (t) => {
  const viewer = await addMember(owner, 'viewer');
  const url = await urlOf(viewer.session, 'zeta');
  // Routes with no database behind them stand in for a large installation's tenants.
  await node.catalog(
    `WITH made AS (INSERT INTO routes (project_id, name, kind, owner_id)
        SELECT $1, 'many__t' || n, 'tenant', gen_random_uuid() FROM generate_series(1, 300) n RETURNING id),
      passwords AS (INSERT INTO route_passwords (route_id, role, sealed_password, verifier)
        SELECT id, 'read', 'old', 'old' FROM made RETURNING id)
    INSERT INTO password_showings SELECT id, $2 FROM passwords`,
    [owner.projectId, `user:${viewer.id}`],
  );
  const { rotated, still_valid } = await owner.delete(`/members/${viewer.id}?rotate=true`);
  t.same([rotated.length, still_valid, await works(url)], [301, NOTHING, false]);
  const [{ count }] = await node.catalog(
    "SELECT count(DISTINCT verifier)::int FROM route_passwords JOIN routes r ON r.id = route_id WHERE name LIKE 'many%'",
  );
  t.equal(count, 300);
  const { events } = await owner.get(`${project}/audit?event=member.removed&search=${viewer.login.email}`);
  t.equal(events.length, 1);
});

t.test('X-API-Key stands in for the bearer header', async (t) => {
  const using = (key: string | undefined, more = {}) => node.api.as(undefined, { 'x-api-key': key!, ...more });
  t.has(await using(owner.apiKey).get('/whoami'), { project_id: owner.projectId });
  t.has(await using(owner.apiKey, { authorization: 'Basic Z2F0ZTp3YXk=' }).get('/whoami'), { role: 'admin' });
  t.equal(await status(using(node.operator.token), 'GET', '/plans'), 200);
  t.equal(await status(using('tdb_sk_test_0')), 401);
  const { token } = await mintToken(owner, ['query:read']);
  await until('main serves', () => using(token).post('/v1/query', { query: 'SELECT true' }));
});
