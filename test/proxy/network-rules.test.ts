import t from 'tap';
import { withParts } from '../support/postgres.js';
import { outcome, RawLogin } from '../support/raw-login.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';

// Each of 127.0.0.0/8 is a source address of this machine.
const [BALANCER, STRANGER, GUESSER] = ['127.0.0.2', '127.0.0.3', '127.0.0.4'];

const node = await startTenantry(t, { env: { TENANTRY_TRUSTED_PROXIES: BALANCER, TENANTRY_FAILED_LOGIN_LIMIT: '3' } });
const account = await node.signUp();
const { url, directUrl } = await account.workspace('app', { mode: 'control' });
const setRules = (fields: object) => account.patch(`/projects/${account.projectId}`, fields);
const onBothPorts = (options: object) => Promise.all([outcome(url, options), outcome(directUrl, options)]);

function forwarded(source: string) {
  const [family, destination] = source.includes(':') ? [6, '::1'] : [4, '127.0.0.1'];
  return { from: BALANCER, prefix: `PROXY TCP${family} ${source} ${destination} 40000 6432\r\n` };
}

t.test('the network mode says which ports need a listed address', async (t) => {
  await setRules({ allowed_cidrs: ['127.0.0.1/32', '203.0.113.0/24', '2001:db8:1::/48'] });
  const modes = { public_all: ['ok', 'ok'], public_runtime: ['ok', '28000'], restricted: ['28000', '28000'] };
  for (const [network_mode, unlisted] of Object.entries(modes)) {
    await setRules({ network_mode });
    t.same(await onBothPorts({ from: STRANGER }), unlisted, network_mode);
    t.same(await onBothPorts({}), ['ok', 'ok']);
  }
  t.equal(await outcome(withParts(url, { password: 'wrong' }), { from: STRANGER }), '28P01', 'a guess learns nothing');
});

t.test("a trusted balancer's PROXY header names the client", async (t) => {
  for (const source of ['203.0.113.9', '2001:db8:1::9', '::ffff:203.0.113.9']) {
    t.same(await onBothPorts(forwarded(source)), ['ok', 'ok'], source);
  }
  for (const source of ['203.0.114.9', '2001:db8:2::9']) {
    await t.rejects(RawLogin.logIn(url, forwarded(source)), { code: '28000', message: source });
  }
  const binary = (command: string) =>
    Buffer.from(`0d0a0d0a000d0a515549540a${command}11000ccb0071097f0000019c401920`, 'hex');
  t.equal(await outcome(url, { from: BALANCER, prefix: binary('21') }), 'ok', 'version 2');
  for (const prefix of [binary('20'), 'PROXY UNKNOWN\r\n', undefined]) {
    await t.rejects(RawLogin.logIn(url, { from: BALANCER, prefix }), { code: '28000', message: BALANCER });
  }
  t.equal(await outcome(url, { from: BALANCER, prefix: 'PROXY TCP4 nonsense\r\n' }), '08P01');
  t.equal(await outcome(url, { ...forwarded('203.0.113.9'), from: STRANGER }), '08P01', 'nobody else is believed');

  const client = await RawLogin.open(url, BALANCER);
  client.socket.write(forwarded('203.0.113.9').prefix);
  await client.startTls({ ALPNProtocols: ['postgresql'] });
  await client.start();
  await client.scram();
  t.equal(await client.query('SELECT 7'), '7', 'direct TLS behind a header');
  client.close();
});

t.test('a change of the rules ends the connections that it shuts out', async (t) => {
  const [kept, shutOut] = [await RawLogin.logIn(url), await RawLogin.logIn(directUrl, forwarded('203.0.113.9'))];
  await setRules({ allowed_cidrs: ['127.0.0.1/32'] });
  await t.rejects(shutOut.next(), { code: '57P01', message: '203.0.113.9' });
  t.equal(await kept.query('SELECT 7'), '7');
  kept.close();
  await setRules({ allowed_cidrs: ['203.0.113.0/24'] });
  t.equal((await account.call('POST', '/workspaces/app/queries', { query: 'SELECT 1' })).status, 200, 'HTTP is exempt');
  await setRules({ allowed_cidrs: ['127.0.0.0/8'] });
});

t.test('repeated failures are answered slowly, and lock out nobody', async (t) => {
  const guess = () => outcome(withParts(url, { password: 'guess' }), { from: GUESSER });
  for (let count = 0; count < 3; count++) await guess();
  const start = performance.now();
  t.equal(await guess(), '28P01');
  t.ok(performance.now() - start > 950);
  t.same([await outcome(url, { from: GUESSER }), await outcome(url)], ['ok', 'ok']);
});

t.test('with stricter settings', async (t) => {
  await node.stop();
  await node.start({
    TENANTRY_PROXY_PROTOCOL: 'required',
    TENANTRY_MAX_PENDING_LOGINS: '5',
    TENANTRY_LOGIN_TIMEOUT_MS: '3000',
  });
  t.equal(await outcome(url, { from: BALANCER }), '08P01', 'a balancer must send its header');

  const idlers: RawLogin[] = [];
  for (let count = 0; count < 8; count++) idlers.push(await RawLogin.open(url));
  await t.rejects(idlers[0].next(), { code: '53300' }, 'idle connections crowd out the oldest');
  const client = await until('a real client gets in', () => RawLogin.logIn(url));
  const halfway = await RawLogin.open(url);
  await halfway.requestTls();
  await halfway.start();
  await t.rejects(halfway.next(), { code: '57014' }, 'a login that stalls is ended');
  await Promise.all([...idlers, halfway].map(({ closed }) => closed));
  t.equal(await client.query('SELECT 7'), '7', 'one that finished is not');
  client.close();
});
