import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { Client, StreamableHTTPClientTransport } from '@modelcontextprotocol/client';
import { Client as FirstClient } from '@modelcontextprotocol/sdk/client/index.js';
import { StreamableHTTPClientTransport as FirstTransport } from '@modelcontextprotocol/sdk/client/streamableHttp.js';
import t from 'tap';
import { hashToken } from '../../shared/secrets/tokens.js';
import { Visitor } from '../browser/visitor.js';
import { startBrowser } from '../support/browser.js';
import { borrowTenantry } from '../support/tenantry.js';
import { Assistant, memoryProvider } from './assistant.js';

const NAME = '<img src=x onerror=alert(1)>&amp;';

const [node, browser] = await Promise.all([borrowTenantry(t), startBrowser(t)]);
const owner = await node.signUp();
const second = await owner.post('/projects', { name: 'Second' });
const landing = createServer((_, response) => response.end('Back in the app'));
await once(landing.listen(0, '127.0.0.1'), 'listening');
t.teardown(() => landing.close());
const callback = `http://127.0.0.1:${(landing.address() as AddressInfo).port}/callback`;
const visitor = await Visitor.arrive(t, browser, node.url);
const { page } = visitor;

/** An assistant that is given only the address of /mcp, and so far has sent its person to the consent page. */
async function begin(Sdk: any = Client, Transport: any = StreamableHTTPClientTransport) {
  const authProvider = memoryProvider(callback, NAME);
  const open = async (transport = new Transport(new URL('/mcp', node.url), { authProvider })) => {
    const client = new Sdk({ name: 'test', version: '1' });
    await client.connect(transport);
    return new Assistant(client);
  };
  const first = new Transport(new URL('/mcp', node.url), { authProvider });
  await t.rejects(open(first), /Unauthorized/i);
  await page.goto(String(authProvider.kept.authorizationUrl));
  const finish = (code: string) => first.finishAuth(code).then(() => open());
  return { kept: authProvider.kept, finish };
}

async function answer(button: string) {
  await visitor.press(button);
  await visitor.sees('Back in the app');
  const others = visitor.takeProblems().filter((problem) => !problem.includes(new URL(callback).origin));
  visitor.problems.push(...others);
  return Object.fromEntries(new URL(page.url()).searchParams);
}

t.test('a person logs in midway and allows it; the app works, refreshes, and is revoked', async (t) => {
  const { kept, finish } = await begin();
  await visitor.fill({ Email: owner.login.email, Password: owner.login.password });
  await visitor.press('Log in');
  await visitor.sees(`${NAME} wants to act as you`);
  await visitor.sees(new URL(callback).host);
  t.equal(await page.locator('main .card img').count(), 0, 'its name stays text');
  if (process.env.TEST_SHOTS) await page.screenshot({ path: `${process.env.TEST_SHOTS}/consent.png` });
  await visitor.choose('Project', second.project_id);
  const { code, state } = await answer('Allow');
  t.equal(state, 'the state');
  const assistant = await finish(code);
  t.has(await assistant.ok('create_workspace', { name: 'notes', mode: 'control' }), { project_id: second.project_id });

  const before = kept.tokens;
  await node.catalog('UPDATE oauth_tokens SET expires_at = now() WHERE hash = $1', [hashToken(before.access_token)]);
  t.equal((await assistant.ok('list_workspaces')).count, 1);
  t.not(kept.tokens.refresh_token, before.refresh_token);

  await page.goto(`${node.url}/#/${second.project_id}`);
  await page.getByRole('link', { name: 'Connected apps' }).click();
  await visitor.row(NAME).getByText('Read and write').waitFor();
  if (process.env.TEST_SHOTS) await page.screenshot({ path: `${process.env.TEST_SHOTS}/apps.png` });
  await visitor.press('Revoke');
  await visitor.confirm('Revoke');
  await visitor.sees('No app is connected');
  await t.rejects(assistant.call('list_workspaces'));
});

t.test('a person refuses', async (t) => {
  await begin();
  t.has(await answer('Deny'), { error: 'access_denied', state: 'the state', code: undefined });
  t.same((await owner.get('/oauth/connections')).connections, []);
});

t.test("a person allows less than was asked, to a client on the SDK's first major", async (t) => {
  const { kept, finish } = await begin(FirstClient, FirstTransport);
  await page.getByLabel('Read only').check();
  const assistant = await finish((await answer('Allow')).code);
  t.equal(kept.tokens.scope, 'project:read');
  t.equal((await assistant.ok('list_tenants')).count, 0);
  t.has(await assistant.refused('create_workspace', { name: 'no', mode: 'control' }), { code: 'role_required' });
});

t.test('a link that no app made offers nothing to allow', async (t) => {
  await page.goto(`${node.url}/#/authorize?client_id=x&client_name=Trusted`);
  await visitor.sees('This app cannot be connected');
  t.same(visitor.takeProblems(), ['400 /oauth/consent']);
});
