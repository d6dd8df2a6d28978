import t from 'tap';
import { isFitRedirectUri, isRegistered } from '../../admin/oauth/redirect-uris.js';
import { hashToken } from '../../shared/secrets/tokens.js';
import { addMember, logIn, mint, outcome } from '../accounts/people.js';
import type { Api } from '../support/api.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { App, CALLBACK } from './connect.js';

const node = await startTenantry(t, { env: { TENANTRY_SWEEP_EVERY_MS: '500' } });
const owner = await node.signUp();
const session = await logIn(owner, owner.login);
const { projectId } = owner;
const app = await App.register(owner);

const status = async (api: Api) => (await api.call('GET', '/tenants')).status;
const errorOf = async (reply: ReturnType<Api['call']>) => `${(await reply).status} ${(await reply).body.error}`;
const expire = (token: string) =>
  node.catalog('UPDATE oauth_tokens SET expires_at = now() WHERE hash = $1', [hashToken(token)]);
const keyOf = async (token: string) =>
  (await node.catalog('SELECT key_id FROM oauth_tokens WHERE hash = $1', [hashToken(token)]))[0].key_id;

async function authorize(parameters: Record<string, string>) {
  const reply = await fetch(`${node.url}/oauth/authorize?${new URLSearchParams(parameters)}`, { redirect: 'manual' });
  return { status: reply.status, location: URL.parse(reply.headers.get('location') ?? ''), text: await reply.text() };
}

t.test('a 401 from /mcp leads to the metadata, which names the server as it was reached', async (t) => {
  for (const [token, start] of [
    [undefined, 'Bearer resource'],
    ['tdb_oat_unknown', 'Bearer error="invalid_token"'],
  ]) {
    const { status, headers } = await owner.as(token).call('POST', '/mcp', {});
    t.equal(status, 401);
    t.ok(headers.get('www-authenticate')!.startsWith(start!));
    t.match(headers.get('www-authenticate'), `resource_metadata="${node.url}/.well-known/oauth-protected-resource"`);
  }
  t.has(await node.api.get('/.well-known/oauth-protected-resource'), {
    resource: `${node.url}/mcp`,
    authorization_servers: [node.url],
  });
  const behindTls = node.api.as(undefined, { 'x-forwarded-proto': 'https' });
  t.has(await behindTls.get('/.well-known/oauth-authorization-server'), {
    issuer: node.url.replace('http', 'https'),
    code_challenge_methods_supported: ['S256'],
  });
});

t.test('which redirect URIs are taken, and which match', async (t) => {
  const fit = [
    'https://app.example/cb?a=1',
    'http://localhost/cb',
    'http://[::1]:80',
    'cursor://anysphere/cb',
    'com.example.app:/cb',
  ];
  const unfit = [
    'http://app.example/cb',
    'http://localhost.example/cb',
    'http://localhost:1@app.example/',
    'https://u@app.example/',
  ];
  unfit.push('javascript:alert(1)', 'JavaScript:alert(1)', ' javascript:1', 'data:text/html,x', 'file:///x', '/cb', '');
  unfit.push(
    'https://app.example/cb#x',
    'https://app.example/a b',
    'https://app.example\\.x/',
    'http://localhost:99999/',
  );
  t.same([...fit, ...unfit].filter(isFitRedirectUri), fit);
  const registered = ['https://app.example/cb', 'http://127.0.0.1:1/cb'];
  const same = [...registered, 'http://127.0.0.1:5000/cb', 'http://127.0.0.1/cb'];
  const other = [
    'https://app.example/cb/',
    'https://app.example/cb?a',
    'https://app.example:444/cb',
    'https://APP.example/cb',
  ];
  other.push(
    'https://app.example/x/../cb',
    'http://localhost:1/cb',
    'http://127.0.0.1:1/cb2',
    'https://127.0.0.1:1/cb',
  );
  t.same(
    [...same, ...other].filter((uri) => isRegistered(uri, registered)),
    same,
  );
});

t.test('registration', async (t) => {
  const register = (body: unknown) => node.api.call('POST', '/oauth/register', body);
  t.equal(await errorOf(register({ redirect_uris: ['http://app.example/cb'] })), '400 invalid_redirect_uri');
  t.equal(await errorOf(register({})), '400 invalid_redirect_uri');
  for (const bad of [{ grant_types: ['password'] }, { client_name: 'a\nb' }, { client_name: 'x'.repeat(201) }]) {
    t.equal(await errorOf(register({ redirect_uris: [CALLBACK], ...bad })), '400 invalid_client_metadata');
  }
  const { body } = await register({
    client_name: 'a\u202eb',
    redirect_uris: [CALLBACK],
    token_endpoint_auth_method: 'client_secret_post',
  });
  t.has(body, { client_name: 'ab', token_endpoint_auth_method: 'none' });
});

t.test('authorize leads to consent, sends other errors to the app, and never to a foreign address', async (t) => {
  const good = await authorize(app.parameters({ resource: `${node.url}/mcp`, reset: 'x' }));
  t.same([good.status, good.location!.origin], [302, node.url]);
  t.match(good.location!.hash, /^#\/authorize\?.*client_id=/);
  t.notMatch(good.location!.hash, 'reset');
  for (const change of [{ client_id: 'x' }, { client_id: undefined }, { redirect_uri: `${CALLBACK}/x` }]) {
    t.has(await authorize(app.parameters(change)), { status: 400, location: null });
    for (const approve of [true, false]) {
      t.equal(
        (await session.call('POST', '/oauth/consent', { ...app.parameters(change), project_id: projectId, approve }))
          .status,
        400,
      );
    }
  }
  const withQuery = await App.register(owner, { redirect_uris: ['https://app.example/cb?own=1'] });
  const cases: [object, string][] = [
    [{ code_challenge: undefined }, 'invalid_request'],
    [{ code_challenge: 'short' }, 'invalid_request'],
    [{ code_challenge_method: 'plain' }, 'invalid_request'],
    [{ code_challenge_method: undefined }, 'invalid_request'],
    [{ response_type: 'token' }, 'unsupported_response_type'],
    [{ scope: 'project:read everything' }, 'invalid_scope'],
    [{ resource: 'https://other.example/mcp' }, 'invalid_target'],
    [{ resource: 'http://127.0.0.1:9/mcp' }, 'invalid_target'],
  ];
  for (const [change, error] of cases) {
    const { location } = await authorize(withQuery.parameters(change));
    t.has(Object.fromEntries(location!.searchParams), { own: '1', error, state: 'a b&c' }, JSON.stringify(change));
    const consent = { ...withQuery.parameters(change), project_id: projectId, approve: true };
    t.equal(await outcome(session, 'POST', '/oauth/consent', consent), `400 bad_request ${error}`);
  }
  t.same((await session.get('/oauth/connections')).connections, []);
});

t.test("consent is a person's, for a project of theirs", async (t) => {
  const consent = { ...app.parameters(), project_id: projectId, approve: true };
  t.equal(await outcome(owner, 'POST', '/oauth/consent', consent), '403 forbidden login_required');
  const stranger = await node.signUp();
  t.match(await outcome(await logIn(stranger, stranger.login), 'POST', '/oauth/consent', consent), /^404/);
  const { redirect_to } = await session.post('/oauth/consent', { ...app.parameters(), approve: false });
  t.has(Object.fromEntries(new URL(redirect_to).searchParams), { error: 'access_denied', state: 'a b&c' });
  t.same((await session.get('/oauth/connections')).connections, []);
});

t.test('a code works once, for its own client, verifier, address and server', async (t) => {
  const other = await App.register(owner);
  const wrong: [object, string][] = [
    [{ code_verifier: other.verifier }, '400 invalid_grant'],
    [{ code_verifier: undefined }, '400 invalid_grant'],
    [{ client_id: other.id }, '400 invalid_grant'],
    [{ client_id: 'nobody' }, '400 invalid_client'],
    [{ redirect_uri: CALLBACK.replace(':9', ':10') }, '400 invalid_grant'],
    [{ resource: 'https://other.example/mcp' }, '400 invalid_target'],
    [{ grant_type: 'client_credentials' }, '400 unsupported_grant_type'],
  ];
  for (const [change, expected] of wrong) {
    t.equal(await errorOf(app.exchange(await app.code(session, projectId), change)), expected, JSON.stringify(change));
  }
  const late = await app.code(session, projectId);
  await expire(late);
  t.equal(await errorOf(app.exchange(late)), '400 invalid_grant');

  const redirect_uri = CALLBACK.replace(':9', ':4567');
  const code = await app.code(session, projectId, { redirect_uri, scope: undefined });
  t.equal(await status(owner.as(code)), 401);
  const { body, headers } = await app.exchange(code, { redirect_uri });
  t.match(body, { access_token: /^tdb_oat_/, token_type: 'Bearer', expires_in: 3600, scope: /^project:read$/ });
  t.equal(headers.get('cache-control'), 'no-store');
  t.same([await status(owner.as(body.access_token)), await status(owner.as(body.refresh_token))], [200, 401]);
  const stored = JSON.stringify(await node.catalog('SELECT * FROM oauth_tokens t JOIN api_keys k ON k.id = key_id'));
  t.same(
    [code, body.access_token, body.refresh_token].filter((secret) => (stored + node.output).includes(secret)),
    [],
  );
  t.equal(await errorOf(app.exchange(code, { redirect_uri })), '400 invalid_grant');
  t.equal(await status(owner.as(body.access_token)), 401, 'its second use ends what the first gave');

  const raced = await app.code(session, projectId);
  const replies = await Promise.all([1, 2, 3, 4].map(() => app.exchange(raced)));
  t.same(replies.map(({ status }) => status).sort(), [200, 400, 400, 400]);
});

t.test('refresh tokens rotate, and an old one ends the connection', async (t) => {
  const first = await app.connect(session, projectId);
  await expire(first.access_token);
  t.equal(await status(first.api), 401);
  t.equal(await errorOf(app.refresh(first.access_token)), '400 invalid_grant');
  t.equal(await errorOf((await App.register(owner)).refresh(first.refresh_token)), '400 invalid_grant');
  const { body: second } = await app.refresh(first.refresh_token, { scope: 'project:read offline_access' });
  t.equal(
    await outcome(owner.as(second.access_token), 'POST', '/tenants', {}),
    '403 role_required',
    'a narrower token',
  );
  const { body: third } = await app.refresh(second.refresh_token);
  t.equal(third.scope, 'project:read project:write');
  t.equal(await errorOf(app.refresh(first.refresh_token)), '400 invalid_grant');
  t.equal(await status(owner.as(third.access_token)), 401);
  t.equal(await errorOf(app.refresh(third.refresh_token)), '400 invalid_grant');
  t.match((await app.refresh(third.refresh_token)).body.error_description, 'connect again');
  t.match(
    (await owner.get(`/projects/${projectId}/audit?event=api_key.revoked`)).events[0].details.cause,
    'used twice',
  );

  const reader = await app.connect(session, projectId, 'project:read');
  t.equal(await errorOf(app.refresh(reader.refresh_token, { scope: 'project:write' })), '400 invalid_scope');
  await expire(reader.refresh_token);
  t.equal(await errorOf(app.refresh(reader.refresh_token)), '400 invalid_grant');
});

t.test('an app gives its tokens up', async (t) => {
  const { access_token, refresh_token, api } = await app.connect(session, projectId);
  for (const token of ['unknown', access_token]) t.equal((await app.form('/oauth/revoke', { token })).status, 200);
  t.equal(await status(api), 401);
  const { body } = await app.refresh(refresh_token);
  t.equal(await status(owner.as(body.access_token)), 200);
  await app.form('/oauth/revoke', { token: body.refresh_token });
  t.equal(await status(owner.as(body.access_token)), 401);
});

t.test('a connection is a managed key, which its person or an admin ends', async (t) => {
  const [viewer, other] = [await addMember(owner, 'viewer'), await addMember(owner, 'member')];
  const { access_token, refresh_token, api } = await app.connect(viewer.session, projectId, 'project:read');
  const id = await keyOf(access_token);
  await status(api);
  t.match((await viewer.session.get('/oauth/connections')).connections, [
    { id, client_name: 'Helper', scopes: ['project:read'], project_id: projectId, last_used_at: String },
  ]);
  t.has((await owner.get('/apikeys')).api_keys[0], { id, role: 'mcp', key_name: 'OAuth: Helper', oauth_managed: true });
  t.equal((await mint(owner, 'read', 'project')).oauth_managed, false);
  t.equal(await outcome(owner, 'DELETE', `/apikeys/${id}`), '409 oauth_managed oauth_managed');
  t.same((await other.session.get('/oauth/connections')).connections, []);
  t.equal(await outcome(other.session, 'DELETE', `/oauth/connections/${id}`), '404 not_found');
  await viewer.session.delete(`/oauth/connections/${id}`);
  t.same([await status(api), await errorOf(app.refresh(refresh_token))], [401, '400 invalid_grant']);
  t.equal((await owner.get('/apikeys')).api_keys.find((key: any) => key.id === id).is_active, false);

  const again = await app.connect(viewer.session, projectId);
  await owner.delete(`/oauth/connections/${await keyOf(again.access_token)}`);
  t.equal(await status(again.api), 401);
});

t.test("an app has at most its person's present rights", async (t) => {
  const person = await addMember(owner, 'admin');
  const { access_token, refresh_token, api } = await app.connect(person.session, projectId);
  const create = () => outcome(api, 'POST', '/tenants', {});
  t.equal(await create(), '400 bad_request');
  await owner.patch(`/members/${person.id}`, { role: 'viewer' });
  t.equal(await create(), '403 role_required');
  await owner.patch(`/members/${person.id}`, { role: 'admin' });
  t.equal(await create(), '400 bad_request');
  t.equal(await outcome(owner, 'DELETE', `/members/${person.id}?keep=${await keyOf(access_token)}`), '400 bad_request');
  await owner.delete(`/members/${person.id}`);
  t.same([await status(api), await errorOf(app.refresh(refresh_token))], [401, '400 invalid_grant']);

  const prod = await session.post('/projects', { name: 'Prod', env: 'prod' });
  const live = await app.connect(session, prod.project_id);
  t.equal(await status(live.api), 200);
  await session.delete(`/projects/${prod.project_id}`);
  t.equal(await status(live.api), 401);
});

t.test('registrations that nobody uses are limited, and expire', async (t) => {
  const register = () => node.api.call('POST', '/oauth/register', { redirect_uris: [CALLBACK] });
  const replies = await Promise.all(Array.from({ length: 62 }, register));
  const unused = 'SELECT count(*)::int FROM oauth_clients WHERE unused_from IS NOT NULL';
  t.same(await node.catalog(unused), [{ count: 60 }]);
  t.ok(Number(replies.find(({ status }) => status === 429)!.headers.get('retry-after')) > 3000);
  await node.catalog("UPDATE oauth_clients SET expires_at = expires_at - interval '1 day'");
  const client_id = replies.find(({ status }) => status === 201)!.body.client_id;
  t.match(await authorize(app.parameters({ client_id })), { status: 400, text: 'invalid_client' });
  await until('they are swept', async () => (await node.catalog(unused))[0].count === 0);
  t.equal((await authorize(app.parameters())).status, 302, 'one that was used stays');
  t.equal((await register()).status, 201);
});
