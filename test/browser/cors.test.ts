import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import t from 'tap';
import { mintToken } from '../data-api/tokens.js';
import { startBrowser } from '../support/browser.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';

const [node, browser] = await Promise.all([startTenantry(t), startBrowser(t)]);
const site = createServer((_, reply) => reply.setHeader('Content-Type', 'text/html').end('<!doctype html>'));
await once(site.listen(0, '127.0.0.1'), 'listening');
t.teardown(() => void site.close());
// Chromium takes every name under .localhost for this machine.
const originOf = (host: string) => `http://${host}.localhost:${(site.address() as AddressInfo).port}`;

const [account, neighbour] = [await node.signUp(), await node.signUp()];
const CORS = `/projects/${account.projectId}/data-api/cors`;
const admin = await mintToken(account, ['query:admin']);
await until('main serves', async () => (await admin.query('CREATE TABLE visit ()')).status === 200);
const visits = async () => (await admin.query('TABLE visit')).body.row_count;

const page = await browser.newPage();
async function callFrom(host: string, { token = admin.token, credentials = 'same-origin' } = {}) {
  await page.goto(originOf(host));
  const headers = { authorization: `Bearer ${token}`, 'content-type': 'application/json', 'x-branch': 'main' };
  const init = {
    method: 'POST',
    headers,
    credentials,
    body: JSON.stringify({ query: 'INSERT INTO visit DEFAULT VALUES' }),
  };
  return page.evaluate(
    ([url, init]: any) =>
      fetch(url, init).then(
        (reply) => `${reply.status} ${reply.headers.get('x-rate-limit-limit')}`,
        () => 'blocked',
      ),
    [`${node.url}/v1/query`, init],
  );
}

t.test('no page may call until its origin is listed', async (t) => {
  t.same((await account.get(CORS)).allowed_origins, []);
  t.equal(await callFrom('app'), 'blocked');
  await account.ok('PUT', CORS, { allowed_origins: [originOf('app'), originOf('*.shop')], max_age: 0 });
  t.equal(await callFrom('app'), '200 100000');
  t.equal(await callFrom('acme.shop'), '200 100000', 'a wildcard');
  t.equal(await callFrom('app', { token: 'dtk_expired' }), '401 null', 'a page can see that its token is no good');
});

t.test("a look-alike origin, or another project's, runs nothing", async (t) => {
  await neighbour.ok('PUT', `/projects/${neighbour.projectId}/data-api/cors`, {
    allowed_origins: [originOf('next-door')],
  });
  for (const host of ['evilshop', 'shop', 'acme.shop.evil', 'next-door'])
    t.equal(await callFrom(host), 'blocked', host);
  const preflight = await node.api.call('OPTIONS', '/v1/query', undefined, { origin: originOf('next-door') });
  t.match([preflight.status, preflight.headers.get('vary')], [204, 'Origin'], 'although its preflight passes');
  t.equal(await visits(), 2);
});

t.test('credentials need allowing, and never go with *', async (t) => {
  t.equal(await callFrom('app', { credentials: 'include' }), 'blocked');
  await account.ok('PUT', CORS, { allowed_origins: [originOf('app')], allow_credentials: true });
  t.equal(await callFrom('app', { credentials: 'include' }), '200 100000');
  t.equal((await account.call('PUT', CORS, { allowed_origins: ['*'], allow_credentials: true })).status, 400);
  await account.ok('PUT', CORS, { allowed_origins: ['*'], exposed_headers: [] });
  t.equal(await callFrom('anyone'), '200 null');
});

/** What a page can read of a reply. */
function readFromPage(path: string, headers: Record<string, string>, body: object) {
  const init = {
    method: 'POST',
    headers: { 'content-type': 'application/json', ...headers },
    body: JSON.stringify(body),
  };
  return page.evaluate(
    ([url, init]: any) =>
      fetch(url, init).then(
        async (reply) => ({ status: reply.status, text: await reply.text(), retry: reply.headers.get('retry-after') }),
        () => 'blocked',
      ),
    [node.url + path, init],
  );
}
const bearer = ({ token }: { token: string }) => ({ authorization: `Bearer ${token}` });
const select = { query: 'SELECT true AS yes' };

t.test('a page reads tenants, exports and refusals, but never the admin API', async (t) => {
  await account.ok('PUT', CORS, { allowed_origins: [originOf('reports')] });
  await account.workspace('shop');
  await account.tenant('acme', 'shop');
  const token = await mintToken(account, ['query:read', 'data:export'], {
    tenants: ['acme'],
    rate_limit: { requests_per_minute: 3 },
  });
  const headers = { ...bearer(token), 'x-tenant': 'acme', 'x-blueprint': 'shop' };
  await page.goto(originOf('reports'));
  t.match(await readFromPage('/v1/query', headers, select), { status: 200, text: '"yes":true' });
  t.match(await readFromPage('/v1/export', headers, { ...select, format: 'csv' }), { status: 200, text: /^yes/ });
  t.match(await readFromPage('/v1/query', headers, { query: 'TABLE missing' }), { status: 400, text: '42P01' });
  t.match(await readFromPage('/v1/query', headers, select), { status: 429, retry: /^\d+$/ });
  t.equal(await readFromPage('/apikeys', bearer({ token: account.apiKey }), { name: 'k', role: 'read' }), 'blocked');
  t.equal((await account.get('/apikeys')).count, 1);
});

t.test('a header needs listing, and a remembered preflight does not outlast its origin', async (t) => {
  await page.goto(originOf('reports'));
  const headers = { 'x-api-key': admin.token };
  t.equal(await readFromPage('/v1/query', headers, select), 'blocked');
  const allowed_headers = ['Content-Type', 'X-API-Key'];
  await account.ok('PUT', CORS, { allowed_origins: [originOf('reports')], allowed_headers, max_age: 600 });
  t.match(await readFromPage('/v1/query', headers, select), { status: 200 });
  const before = await visits();
  await account.ok('PUT', CORS, { allowed_origins: ['http://reports.localhost'], allowed_headers });
  t.equal(await readFromPage('/v1/query', headers, { query: 'INSERT INTO visit DEFAULT VALUES' }), 'blocked');
  t.equal(await visits(), before, 'another port is another origin');
});
