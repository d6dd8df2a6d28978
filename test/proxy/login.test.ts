import { once } from 'node:events';
import { join } from 'node:path';
import type { TLSSocket } from 'node:tls';
import t from 'tap';
import { int32, message } from '../../proxy/engines/postgres/wire/encode.js';
import { mintToken } from '../data-api/tokens.js';
import { connect, query, withParts } from '../support/postgres.js';
import { psql, ROOT, run } from '../support/programs.js';
import {
  GSSENC_REQUEST,
  outcome,
  packet,
  RawLogin,
  SSL_REQUEST,
  saslInitial,
  sendCancel,
  startupPacket,
} from '../support/raw-login.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';

const node = await startTenantry(t, { env: { TENANTRY_FAILED_LOGIN_LIMIT: '0' } });
const account = await node.signUp();
const shop = await account.workspace('shop', { ddl: 'CREATE TABLE items (id int)' });
const notes = await account.workspace('notes', { mode: 'control' });
const acme = await account.tenant('acme', 'shop');
const globex = await account.tenant('globex', 'shop');
const passwordOf = (url: string) => new URL(url).password;
const mint = (scope_type: string, scope_values: string[] = [], role = 'write') =>
  account.post('/apikeys', { name: 'test', role, scope_type, scope_values });

async function encrypted(url = acme.url) {
  const client = await RawLogin.open(url);
  await client.requestTls();
  return client;
}

t.test('psql and pg log in with the connection string as it is issued', async (t) => {
  const caPath = join(node.dataDir, 'ca.pem');
  for (const url of [acme.url, acme.directUrl]) {
    for (const binding of ['disable', 'prefer', 'require']) {
      t.match(await psql(`${url}&channel_binding=${binding}`, 'SELECT 7'), { stdout: '7' }, binding);
    }
  }
  const verified = `${acme.url.replace('require', 'verify-full')}&sslrootcert=${caPath}`;
  t.match(await psql(verified, 'SELECT 7'), { stdout: '7' });
  const script = `const client = new (require('pg').Client)({ connectionString: process.env.URL, enableChannelBinding: true });
    client.connect().then(() => client.query('SELECT 7 AS n')).then(({ rows }) => { console.log(rows[0].n); client.end(); })`;
  const env = { URL: acme.url, NODE_EXTRA_CA_CERTS: caPath };
  t.match(await run(process.execPath, ['-e', script], { env, cwd: ROOT }), { code: 0, stdout: '7\n' });
});

t.test('every way of opening a connection ends in a working one', async (t) => {
  const openings: Record<string, (client: RawLogin) => Promise<unknown>> = {
    'GSSENCRequest, then SSLRequest': async (client) => {
      client.socket.write(GSSENC_REQUEST);
      t.equal((await client.bytes(1)).toString(), 'N');
      await client.requestTls();
      await client.start();
    },
    'TLS at once': async (client) => {
      await client.startTls({ ALPNProtocols: ['postgresql'] });
      await client.start();
    },
    'TLS 1.2': async (client) => {
      await client.startTls({ ALPNProtocols: ['postgresql'], maxVersion: 'TLSv1.2' });
      await client.start({ replication: 'off' });
    },
    'a first offer of key exchange that is not taken': async (client) => {
      await client.startTls({ ALPNProtocols: ['postgresql'], ecdhCurve: 'P-384:P-256' });
      t.match((client.socket as TLSSocket).getEphemeralKeyInfo(), { name: 'prime256v1' });
      await client.start();
    },
    'protocol 3.2 with an extension': async (client) => {
      await client.requestTls();
      const answer = await client.start({ '_pq_.new': 'on' }, 0x30002);
      t.same(answer, { type: 'v', body: Buffer.concat([int32(0x30000), int32(1), Buffer.from('_pq_.new\0')]) });
      await client.next();
    },
    'a byte at a time': async (client) => {
      await client.requestTls();
      for (const byte of startupPacket({ user: account.projectId, database: 'shop__acme' })) {
        await new Promise((resolve) => client.socket.write(Buffer.of(byte), resolve));
      }
      await client.next();
    },
  };
  for (const [name, open] of Object.entries(openings)) {
    const client = await RawLogin.open(acme.url);
    await open(client);
    await client.scram(client.endPoint);
    t.equal(await client.query('SELECT 7'), '7', name);
    client.close();
  }
});

t.test('a broken login is refused and closed', async (t) => {
  const startup = startupPacket({ user: account.projectId, database: 'shop__acme' });
  const refuses = async (name: string, code: string, client: RawLogin, bytes: Buffer) => {
    client.socket.write(bytes);
    await t.rejects(client.next(), { code }, name);
    await client.closed;
  };
  const plain = () => RawLogin.open(acme.url);
  await refuses('no TLS', '28000', await plain(), startup);
  await refuses('plaintext behind SSLRequest', '08P01', await plain(), Buffer.concat([SSL_REQUEST, startup]));
  await refuses('plaintext behind GSSENCRequest', '08P01', await plain(), Buffer.concat([GSSENC_REQUEST, startup]));
  await refuses('HTTP', '08P01', await plain(), Buffer.from('GET / HTTP/1.1\r\n\r\n'));
  const withoutAlpn = await plain();
  await withoutAlpn.startTls();
  await refuses('direct TLS without ALPN', '08P01', withoutAlpn, startup);

  const atStartup: [string, string, Buffer][] = [
    ['a huge length', '08P01', int32(2 ** 31 - 1)],
    ['a negative length', '08P01', int32(-5)],
    ['a short length', '08P01', int32(4)],
    ['an empty option name', '08P01', startupPacket({ user: account.projectId, '': 'x' })],
    ['no terminator', '08P01', packet(int32(0x30000), Buffer.from('user\0x\0'))],
    ['a second SSLRequest', '08P01', SSL_REQUEST],
    ['protocol 2', '0A000', startupPacket({ user: 'x' }, 0x20000)],
    ['replication', '0A000', startupPacket({ user: 'x', replication: 'database' })],
    ['no user', '28000', startupPacket({ database: 'x' })],
  ];
  for (const [name, code, bytes] of atStartup) await refuses(name, code, await encrypted(), bytes);

  const anytime = {
    'a second start-up packet': startup,
    'a query': message('Q', Buffer.from('SELECT 1\0')),
    'a huge length': Buffer.concat([Buffer.from('p'), int32(2 ** 30)]),
    'a negative length': Buffer.concat([Buffer.from('p'), int32(-1)]),
    'an empty message': message('p'),
    'a plain password': message('p', Buffer.from('secret\0')),
    'an unknown mechanism': saslInitial('PLAIN', 'n,,n=,r=abc'),
    'no nonce': saslInitial('SCRAM-SHA-256', 'n,,n=,r='),
    'a stripped offer of binding': saslInitial('SCRAM-SHA-256', 'y,,n=,r=abc'),
    '-PLUS without binding': saslInitial('SCRAM-SHA-256-PLUS', 'n,,n=,r=abc'),
    'a wrong nonce': message('p', Buffer.from(`c=biws,r=abc,p=${Buffer.alloc(32).toString('base64')}`)),
  };
  for (const [name, bytes] of Object.entries(anytime)) {
    for (const step of ['first', 'last']) {
      const client = await encrypted();
      await client.start();
      if (step === 'last') await client.challenge();
      await refuses(`${name} as the ${step} SCRAM message`, '08P01', client, bytes);
    }
  }

  const intercepted = await encrypted();
  await intercepted.start();
  await t.rejects(intercepted.scram(Buffer.alloc(32)), { code: '08P01' }, "binding to another's certificate");
});

t.test('a client that damages its TLS stream is closed', async (t) => {
  const client = await RawLogin.open(acme.url);
  const tcp = client.socket;
  await client.requestTls();
  await client.start();
  await client.scram();
  const closed = once(tcp, 'close').catch(() => {});
  tcp.write(Buffer.concat([Buffer.of(0x17, 3, 3, 0, 32), Buffer.alloc(32)]));
  await closed;
  t.equal(await outcome(acme.url), 'ok');
});

t.test('each credential opens exactly the databases of its row', async (t) => {
  const { projectId } = account;
  const branch = await account.post(`/projects/${projectId}/branches`, { name: 'trial' });
  const branchUrl = await until('the branch is ready', async () => {
    const { database_url } = await account.get(`/projects/${projectId}/branches/${branch.name}`);
    return (await outcome(database_url)) === 'ok' && database_url;
  });
  const sibling = await account.post('/projects', { name: 'Sibling' });
  const { session_token } = await node.api.post('/login', account.login);
  const live = await account.as(session_token).post('/projects', { name: 'Live', env: 'prod' });
  const liveKey = await account
    .as(session_token, { 'x-project-id': live.project_id })
    .post('/apikeys', { name: 'live', role: 'admin', scope_type: 'organization', scope_values: [] });

  const urls = { shop: shop.url, notes: notes.url, acme: acme.url, globex: globex.url, branch: branchUrl };
  const rows: [string, string, string[]][] = [
    ['organization key', account.proxyPassword, ['shop', 'notes']],
    ['project key', (await mint('project')).proxy_password, ['shop', 'notes']],
    ['workspace key', (await mint('workspace', ['shop'])).proxy_password, ['shop']],
    ['tenant key', (await mint('tenant', ['acme'])).proxy_password, ['acme']],
    ["a workspace's own", passwordOf(shop.url), ['shop']],
    ["a tenant's own", passwordOf(acme.url), ['acme']],
    ["a branch's own", passwordOf(branchUrl), ['branch']],
    ['API key', account.apiKey, []],
    ['login token', session_token, []],
    ['Data API token', (await mintToken(account, ['query:read'], { tenants: ['*'], branches: ['*'] })).token, []],
    ["another project's key", sibling.proxy_password, []],
    ['a live key on a test project', liveKey.proxy_password, []],
    ["another organization's key", (await node.signUp()).proxyPassword, []],
  ];
  for (const [name, password, opens] of rows) {
    const expected = Object.keys(urls).map((database) => (opens.includes(database) ? 'ok' : '28P01'));
    for (const port of [node.proxyPort, node.directPort].map(String)) {
      const results = await Promise.all(Object.values(urls).map((url) => outcome(withParts(url, { password, port }))));
      t.same(results, expected, name);
    }
  }
});

t.test("the password selects the role, also among one database's credentials", async (t) => {
  const as = async (role: string) =>
    withParts(acme.url, { password: (await mint('tenant', ['acme'], role)).proxy_password });
  await t.rejects(query(await as('read'), 'INSERT INTO items VALUES (1)'), { code: '42501' });
  t.same(await query(await as('write'), 'INSERT INTO items VALUES (1) RETURNING id'), [{ id: 1 }]);
});

t.test('a failed login tells nothing of what exists', async (t) => {
  const failure = async (parts: Partial<URL>) => {
    const url = withParts(acme.url, parts);
    const { body } = await RawLogin.logIn(url).catch((error) => error);
    return body.toString().replace(new URL(url).username, 'USER');
  };
  const wrongPassword = await failure({ password: 'wrong' });
  t.match(wrongPassword, 'C28P01');
  t.equal(await failure({ username: 'tdb_00000000' }), wrongPassword);
  t.equal(await failure({ pathname: 'shop__nobody' }), wrongPassword);
  t.equal(await failure({ pathname: 'shop__acme/x' }), wrongPassword);
  t.equal(await failure({ password: account.proxyPassword }), wrongPassword);
  t.equal(await failure({ username: passwordOf(acme.url) }), wrongPassword);
  t.equal(await outcome(acme.url), 'ok', 'the right password works after the wrong ones');
  await until('the log has the reasons', () => /unknown project.*unknown database.*\[a secret]/s.test(node.output));
  t.notMatch(node.output, passwordOf(acme.url));

  const saltOf = async (username: string) => {
    const client = await encrypted(withParts(acme.url, { username }));
    await client.start();
    const { salt, iterations } = await client.challenge();
    client.close();
    return `${iterations} ${salt}`;
  };
  const madeUp = await saltOf('tdb_00000000');
  t.equal(await saltOf('tdb_00000000'), madeUp);
  t.not(await saltOf('tdb_00000001'), madeUp);
  t.equal(madeUp.length, (await saltOf(account.projectId)).length);
});

t.test('a name that was unknown a moment ago works as soon as it is created', async (t) => {
  t.equal(await outcome(withParts(acme.url, { pathname: 'shop__late' })), '28P01');
  t.equal(await outcome((await account.tenant('late', 'shop')).url), 'ok');
});

t.test('a warm login makes no catalog query', async (t) => {
  t.equal(await outcome(globex.url), 'ok');
  const locker = await connect(node.catalogUrl);
  t.teardown(() => locker.end());
  await locker.query('BEGIN; LOCK route_passwords, organizations');
  t.equal(await outcome(globex.url), 'ok');
});

t.test("a login counts as a use of the password's key", async (t) => {
  const key = await mint('tenant', ['acme']);
  const lastUsed = async () => (await account.get('/apikeys')).api_keys.find(({ id }) => id === key.id).last_used_at;
  t.equal(await lastUsed(), null);
  await outcome(withParts(acme.url, { password: key.proxy_password }));
  t.ok(await until('last_used_at is set', lastUsed));
});

t.test('a cancel request works with and without TLS, and only with the right key', async (t) => {
  const server = await node.physicalUrl(acme.url);
  const sleeping = async () =>
    (await query(server, "SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep'")).length;
  for (const [url, encrypted] of [
    [acme.url, false],
    [acme.url, true],
    [acme.directUrl, false],
  ] as const) {
    const client = await RawLogin.logIn(url);
    const cancelled = t.rejects(client.query('SELECT pg_sleep(25)'), { code: '57014', message: /user request/ });
    await until('the query runs', sleeping);
    await sendCancel(url, Buffer.concat([client.cancelKey.subarray(0, 4), int32(0)]));
    t.equal(await sleeping(), 1);
    await sendCancel(url, client.cancelKey, { encrypted });
    await cancelled;
    client.close();
  }
});

t.test('the process ids in cancel keys are distinct and above zero', async (t) => {
  const pids = new Set<number>();
  for (let count = 0; count < 200; count++) {
    const client = await RawLogin.logIn(acme.url);
    pids.add(client.cancelKey.readInt32BE());
    client.close();
  }
  t.equal([...pids].filter((pid) => pid > 0).length, 200);
});

t.test('max_connections counts both ports and SQL over HTTP', async (t) => {
  await account.post('/workspaces/notes/settings', { max_connections: 2 });
  const admitted = (url: string) => until('there is room', () => RawLogin.logIn(url));
  const [pooled, direct] = [await admitted(notes.url), await admitted(notes.directUrl)];
  t.equal(await outcome(notes.url), '53300');
  t.equal(await outcome(withParts(notes.url, { password: 'wrong' })), '28P01');
  t.match(await account.call('POST', '/workspaces/notes/queries', { query: 'SELECT 1' }), {
    text: /too many connections/,
  });
  t.equal(await outcome(acme.url), 'ok');
  pooled.close();
  (await admitted(notes.url)).close();
  direct.close();
});
