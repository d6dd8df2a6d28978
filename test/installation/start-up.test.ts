import { existsSync, mkdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { dirname, join } from 'node:path';
import t from 'tap';
import { connect, query, startPostgres, withParts } from '../support/postgres.js';
import { NODE_ARGUMENTS, psql, run } from '../support/programs.js';
import { postmastersIn, reservePort, signal } from '../support/scratch.js';
import { prepareTenantry, startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';

const node = await startTenantry(t, { env: { TENANTRY_MASTER_KEY: '' }, errorsExpected: true });
const account = await node.signUp();
const notes = await account.workspace('notes', { mode: 'control', ddl: 'CREATE TABLE note (n int)' });

async function refused(t, env, sentence: RegExp, args: string[] = []) {
  const { code, stdout, stderr } = await run(process.execPath, [...NODE_ARGUMENTS, 'up', ...args], {
    env: { ...node.env, ...env },
  });
  t.same({ code, stdout, lines: stderr.trim().split('\n').length }, { code: 1, stdout: '', lines: 1 });
  t.match(stderr, sentence);
  return stderr;
}

t.test('it says where it listens and how Node can trust it', async (t) => {
  t.match(node.output, `localhost:${node.proxyPort}`);
  t.match(node.output, `export NODE_EXTRA_CA_CERTS=${join(node.dataDir, 'ca.pem')}`);
  t.notMatch(node.output, readFileSync(join(node.dataDir, 'master.key'), 'utf8').trim());
});

t.test('its secrets are private, and its cluster needs the password', async (t) => {
  for (const file of ['master.key', 'embedded.json'])
    t.equal(statSync(join(node.dataDir, file)).mode & 0o777, 0o600, file);
  await t.rejects(query(withParts(node.serverUrl, { password: 'guess' }), 'SELECT 1'), { code: '28P01' });
  t.not(statSync(`/proc/${postmastersIn(node.dataDir)[0]}`).uid, 0, 'PostgreSQL does not run as root');
});

t.test('a bad setting is one sentence that names it', async (t) => {
  await refused(
    t,
    { TENANTRY_PROXY_PORT: 'many' },
    /TENANTRY_PROXY_PORT must be a whole number from 1 to 65535, not "many"/,
  );
  await refused(t, {}, /--signup must be one of open, invite/, ['--signup', 'maybe']);
  t.notMatch(
    await refused(t, { TENANTRY_MASTER_KEY: 'hunter2' }, /TENANTRY_MASTER_KEY must be 64 hex digits/),
    'hunter2',
  );
  await refused(t, { TENANTRY_DATA_DIR: join(node.dataDir, 'master.key') }, /cannot be used.*TENANTRY_DATA_DIR/);
});

t.test('a second node cannot take the data directory, and harms nothing', async (t) => {
  await refused(t, {}, /data directory .* is in use/);
  t.equal((await psql(notes.url, 'SELECT 1')).stdout, '1');
});

t.test("tenants do not share the catalog's cluster, and cannot be given it", async (t) => {
  const databases = (url: string) => query(url, "SELECT datname FROM pg_database WHERE datname ~ '^(td|tenantry)_'");
  t.same(await databases(node.joinUrl), [{ datname: 'tenantry_catalog' }]);
  t.notMatch(JSON.stringify(await databases(node.serverUrl)), 'catalog');
  t.match((await node.operator.get('/servers')).servers, { length: 1, 0: { holds_catalog: false } });
  t.match((await node.operator.call('POST', '/servers', { url: node.joinUrl })).body.error, /catalog's own cluster/);
});

t.test('it is not ready while the catalog has no locks or no connections left', async (t) => {
  const readiness = async () => (await node.api.call('GET', '/ready')).status;
  const hog = await connect(node.catalogUrl);
  await t.rejects(hog.query('SELECT pg_advisory_lock(n) FROM generate_series(1, 1000000) n'), { code: '53200' });
  t.equal(await readiness(), 503);
  await hog.end();
  await until('it is ready', async () => (await readiness()) === 200);

  const hogs: Awaited<ReturnType<typeof connect>>[] = [];
  await until('it is not ready', async () => {
    const more = await Promise.allSettled(Array.from({ length: 50 }, () => connect(node.catalogUrl)));
    hogs.push(...more.flatMap((one) => (one.status === 'fulfilled' ? one.value : [])));
    return (await readiness()) === 503;
  });
  await Promise.all(hogs.map((client) => client.end()));
  await until('it is ready', async () => (await readiness()) === 200);
});

t.test('the embedded clusters come back by themselves', async (t) => {
  await query(notes.url, 'INSERT INTO note VALUES (1)');
  const killed = postmastersIn(node.dataDir);
  for (const pid of killed) signal(pid, 'SIGKILL');
  await until('they run again', () => postmastersIn(node.dataDir).filter((pid) => !killed.includes(pid)).length === 2);
  t.same(await until('it answers', () => query(notes.url, 'SELECT n FROM note')), [{ n: 1 }]);
});

t.test('Ctrl-C stops all that it started', async (t) => {
  await node.catalog("INSERT INTO kysely_migration VALUES ('999-future', '2999-01-01T00:00:00Z')");
  await node.stop('SIGINT');
  t.equal(node.process.exitCode, 0);
  t.same(postmastersIn(node.dataDir), []);
});

t.test('what a newer release wrote is refused', async (t) => {
  await refused(t, {}, /catalog was written by a newer Tenantry/);
  t.same(postmastersIn(node.dataDir), [], 'a start that fails leaves nothing running');
  writeFileSync(join(node.dataDir, 'tenantry.json'), '{"format":3}');
  await refused(t, {}, /data directory .* was written by a newer Tenantry/);
});

t.test('with a server of its own', async (t) => {
  const server = await startPostgres();
  const own = await startTenantry(t, { env: { TENANTRY_DATABASE_URL: server.url } });
  const { url } = await (await own.signUp()).workspace('notes', { mode: 'control' });
  t.equal((await psql(url, 'SELECT inet_server_port()')).stdout, String(server.port));
  t.same(postmastersIn(own.dataDir), [], 'no embedded cluster starts');
  const intoCatalog = withParts(await own.physicalUrl(url, 'admin'), { pathname: 'tenantry_catalog' });
  await t.rejects(
    query(intoCatalog, 'SELECT'),
    { code: '42501' },
    "a database's role cannot open the catalog beside it",
  );
  const [{ id }] = (await own.operator.get('/servers')).servers;
  t.equal((await own.operator.call('POST', `/servers/${id}/evacuate`, {})).body.reason, 'server_holds_catalog');
  await own.stop();

  await refused(
    t,
    { ...own.env, TENANTRY_MASTER_KEY: 'f'.repeat(64) },
    /TENANTRY_MASTER_KEY does not open this catalog/,
  );
  await refused(t, { ...own.env, TENANTRY_MASTER_KEY: '' }, /This catalog needs its master key/);
  t.notOk(existsSync(join(own.dataDir, 'master.key')), 'no false key is left');
  await refused(
    t,
    { TENANTRY_DIRECT_PORT: `${node.proxyPort}` },
    /TENANTRY_PROXY_PORT and TENANTRY_DIRECT_PORT are both/,
  );
  const wrong = withParts(server.url, { password: 'hunter2' });
  t.notMatch(await refused(t, { ...own.env, TENANTRY_DATABASE_URL: wrong }, /Cannot log in to PostgreSQL/), 'hunter2');
  await query(server.url, "CREATE ROLE plain LOGIN PASSWORD 'plain'");
  const plain = withParts(server.url, { username: 'plain', password: 'plain' });
  await refused(t, { ...own.env, TENANTRY_DATABASE_URL: plain }, /must name a superuser/);

  const port = await reservePort();
  const squatter = createServer().listen(port, '127.0.0.1');
  t.teardown(() => squatter.close());
  for (const name of ['TENANTRY_PROXY_PORT', 'TENANTRY_ADMIN_PORT']) {
    await refused(t, { ...own.env, [name]: String(port) }, new RegExp(`${port} is in use.*${name}`));
  }
});

t.test('it starts in a folder that only its own user can enter, and leaves that so', async (t) => {
  const hidden = await prepareTenantry();
  const parent = join(dirname(hidden.dataDir), 'private');
  mkdirSync(parent, { mode: 0o700 });
  await hidden.start({ TENANTRY_DATA_DIR: join(parent, 'data') });
  const clusters = readFileSync(join(hidden.dataDir, 'clusters.path'), 'utf8').trim();
  t.equal((await hidden.api.get('/ready')).status, 'ready');
  await hidden.stop();
  t.equal(statSync(parent).mode & 0o777, 0o700);
  t.equal(hidden.output.includes('PostgreSQL files'), process.getuid!() === 0, 'root is told where the cluster is');
  if (clusters.startsWith('/var/lib/tenantry/')) await run('rm', ['-r', clusters]);
});
