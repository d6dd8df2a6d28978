import t from 'tap';
import { connect, query } from '../support/postgres.js';
import { until } from '../support/wait.js';
import { wrongRows } from './checker.js';
import { POSTGRES } from './engines/postgres.js';
import { startInstallation } from './installation.js';
import { Ledger } from './ledger.js';

const installation = await startInstallation();
t.teardown(installation.stop);
const { account, admins, proxies, servers, through } = installation;
const other = installation.at(admins[1]);
await account.workspace('books');
await account.post('/workspaces/books/queries', { query: POSTGRES.ledger[0] });
const onBoth = (url: string) => proxies.map((proxy) => through(proxy, url));
const ant = new Ledger('ant', onBoth((await account.tenant('ant', 'books', { region: 'east' })).url));
const bee = new Ledger('bee', onBoth((await account.tenant('bee', 'books', { region: 'east' })).url));

async function moreWrites({ acknowledged }: Ledger) {
  const before = acknowledged.size;
  await until('more writes are acknowledged', () => acknowledged.size > before + 10);
}

t.test('a suspension at one admin node ends the connections on both proxies', async (t) => {
  const clients = await Promise.all(ant.urls.map((url) => connect(url)));
  const endings = clients.map((client) => new Promise((resolve) => client.once('error', resolve)));
  await other.post('/tenants/ant/suspend');
  t.match(await Promise.all(endings), [{ code: '57P01' }, { code: '57P01' }]);
  for (const url of ant.urls) await t.rejects(connect(url), { code: '57P03' });
  await account.post('/tenants/ant/resume');
  for (const url of ant.urls) await until('it serves again', () => query(url, 'SELECT 1'));
});

t.test('clients of both proxies write through a move, with no error', async (t) => {
  ant.start();
  await moreWrites(ant);
  await other.patch('/tenants/ant/isolation', { blueprint: 'books', isolation_level: 1, region: 'west' });
  t.match(await account.tenantBecomes('ant', 'ready'), { databases: [{ region: 'west' }] });
  await moreWrites(ant);
  await ant.stop();
  t.same([...ant.errors, ...(await wrongRows([ant]))], []);
});

t.test('a dead server gives its own clients an error, and others go on', async (t) => {
  const client = await connect(bee.urls[0]);
  t.teardown(() => client.end());
  await servers[1].stop('immediate');
  await t.rejects(client.query('SELECT 1'), { code: /^(08|57)/ });
  t.equal((await other.call('POST', '/tenants/bee/query', { blueprint: 'books', query: 'SELECT 1' })).status, 503);
  for (const url of ant.urls) t.same(await query(url, 'SELECT 1 AS one'), [{ one: 1 }]);
  await servers[1].start();
  await until('it serves again', () => query(bee.urls[0], 'SELECT 1'));
});

t.test("a dead admin node's deployment is finished by the other, and applied once", async (t) => {
  await admins[1].stop();
  await account.post('/workspaces/books/queries', { query: 'CREATE TABLE runs (n int)' });
  await account.post('/workspaces/books/diff', { statement: 'INSERT INTO runs SELECT count(*) FROM ledger' });
  const blocker = await connect(await admins[0].physicalUrl(bee.urls[0]));
  await blocker.query('BEGIN; LOCK ledger');
  const { job_id } = (await account.post('/deployments', { blueprint_id: 'books' })).deployment;
  await until(
    'it waits for the lock',
    async () => (await blocker.query('SELECT FROM pg_locks WHERE NOT granted')).rowCount,
  );
  await admins[0].kill();
  await Promise.all([blocker.end(), admins[1].start()]);
  await until('it completes', async () => (await other.get(`/deployments/${job_id}`)).status === 'completed');
  for (const { urls } of [ant, bee]) t.equal((await query(urls[0], 'TABLE runs')).length, 1);
  await admins[0].start();
});

t.test('a rolling restart of every node loses nothing', async (t) => {
  bee.start();
  for (const node of [...proxies, ...admins]) {
    await moreWrites(bee);
    await node.stop();
    t.equal(node.process.exitCode, 0);
    await node.start();
  }
  await bee.stop();
  t.same(await wrongRows([bee]), []);
  const unanswered = await query(bee.urls[0], 'SELECT n FROM ledger WHERE n = ANY($1)', [[...bee.inDoubt]]);
  t.same(unanswered, [], 'no client was cut off between its commit and the answer');
});
