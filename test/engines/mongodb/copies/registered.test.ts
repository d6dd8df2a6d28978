import { writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { withRawSession } from '../../../../admin/engines/mongodb/dumps/raw-session.js';
import { parseServerUrl } from '../../../../admin/engines/mongodb/servers/server-url.js';
import { issueServerPair, makeAuthority } from '../../../../certs/x509.js';
import { programPath } from '../../../../scripts/programs.js';
import { archived } from '../../../backups/shop.js';
import { evacuationEnds, outageShows } from '../../../chaos/servers/rig.js';
import { reservePort } from '../../../support/scratch.js';
import { until } from '../../../support/wait.js';
import { crashAt } from '../../../tenants/faults.js';
import { BareMongod, physicalUrl, scratchHost, startMongo, startNode, startReplicaSet, withDb } from '../support.js';
import { STANDALONE } from './corpus.js';
import { nothingIsLeft, startCopies } from './rig.js';
import { connectWriter, startWriters } from './writers.js';

const [node, set, single] = await Promise.all([
  startNode(t, { errorsExpected: true, env: { TENANTRY_VERIFY_EVERY_DAYS: '0' } }),
  startReplicaSet(dirname(programPath('mongodb7'))),
  startMongo({ parameters: { minSnapshotHistoryWindowInSeconds: 300 } }),
]);
const { operator } = node;
const account = await node.signUp();
const { write, entries, now, tenant, move, settled } = await startCopies(node, account);
const far = await operator.post('/servers', { url: set.url, region: 'far' });
const busy = await tenant('busy');

async function writeMore(writers: Awaited<ReturnType<typeof startWriters>>) {
  const before = writers.acknowledged.size;
  await until('clients write', () => writers.acknowledged.size > before + 10);
}

t.test('a server that cannot work is refused, by what it lacks', async (t) => {
  const refusal = async (url: string) => {
    const { status, body } = await operator.call('POST', '/servers', { url });
    t.notMatch(body.error, single.password);
    return `${status} ${body.error}`;
  };
  t.match(await refusal(set.url.replace(set.hosts[0], set.hosts[1])), /^409 This server is registered already/);
  t.match(
    await refusal(single.url.replace(single.password, `${single.password}x`)),
    /^400 Cannot log in.*Authentication failed/,
  );
  t.match(await refusal(single.url.replace(/\/\/.*@/, '//')), /^400 Cannot log in.*requires authentication/);
  t.match(await refusal(`${single.url}&tls=true`), /^400 Cannot log in/);
  t.match(await refusal(`${single.url}&tls=yes`), /^400 .*tls must be true or false/);
  t.match(await refusal('mongodb+srv://user:secret@cluster.invalid'), /^400 .*list the members/);
  await withDb(single.urlOf('admin'), (admin) =>
    admin.command({ createUser: 'we,ak', pwd: 'p@ss', roles: ['readAnyDatabase'] }),
  );
  t.match(await refusal(`mongodb://we%2Cak:p%40ss@127.0.0.1:${single.port}`), /^400 .*we,ak must have the role root/);

  const open = new BareMongod(await scratchHost(), 'open');
  open.change = (settings) => Object.assign(settings, { security: undefined, replication: undefined });
  await open.create('unused');
  t.match(
    await refusal(`mongodb://127.0.0.1:${await open.start(await reservePort())}`),
    /^400 .*access control must be on/,
  );
  await open.stop('immediate');

  const authority = await makeAuthority();
  const { cert, key } = await issueServerPair(authority, ['127.0.0.1']);
  const [certificateKeyFile, CAFile] = ['pair.pem', 'ca.pem'].map((name) => join(open.folder, name));
  writeFileSync(certificateKeyFile, key + cert);
  writeFileSync(CAFile, authority.cert);
  open.change = (settings) => {
    settings.replication = undefined;
    settings.net.tls = { mode: 'requireTLS', certificateKeyFile, CAFile, allowConnectionsWithoutCertificates: true };
  };
  const secure = `mongodb://__system:unused@127.0.0.1:${await open.start(await reservePort())}/local?tls=true`;
  t.match(await refusal(secure), /^400 Cannot log in.*certificate/);
  t.match(await refusal(`${secure}&tlsCAFile=${CAFile}`), /^400 .*it must be a replica set/);
  const majorAt = (url: string) => withRawSession(STANDALONE, parseServerUrl(url), async ({ major }) => major);
  t.equal(await majorAt(`${secure}&tlsCAFile=${CAFile}`), 8, 'copies go over TLS too');
  await t.rejects(majorAt(secure), /certificate/);
  await open.stop('immediate');
});

t.test('a move under writes gives no error, and one that is killed loses nothing', async (t) => {
  let writers = await startWriters([busy, busy, busy, busy]);
  await writeMore(writers);
  const slow = await connectWriter(busy);
  t.teardown(slow.end);
  await slow.begin();
  await slow.insert({ entry: 'slow' });
  await move('busy', 1, 'far');
  await withDb(set.url, (db) =>
    until('the copy has been made', () => db.client.db('shop__busy').collection('ledger').findOne()),
  );
  await writeMore(writers);
  t.match(await account.get('/tenants/busy'), { databases: [{ region: 'local' }] }, 'it waits for a transaction');
  await slow.commit();
  t.match(await settled('busy'), { databases: [{ region: 'far' }] });
  await writeMore(writers);
  t.match(await writers.stop(), { wrong: { length: 0 }, errors: { length: 0 } });

  t.ok((await entries(busy)).includes('slow'));

  writers = await startWriters([busy, busy], 25);
  await crashAt(node, { on: 'UPDATE OF database_id ON routes' }, () => move('busy', 1, 'local'));
  t.match(await settled('busy'), { databases: [{ region: 'local' }] });
  await writeMore(writers);
  t.same((await writers.stop()).wrong, []);
  await nothingIsLeft(node);
});

t.test('after a failover, clients, new tenants, backups and a drain find the new primary', async (t) => {
  const one = await tenant('one', { region: 'far' });
  await write(one, 'before');
  await set.failOver();
  await write(one, 'after');
  const urls = [one, await tenant('two', { region: 'far' })];
  t.equal((await account.post('/tenants/one/backup')).paths.length, 1);
  t.same(await entries(one), ['after', 'before']);

  const writers = await Promise.all(urls.map((url) => startWriters([url, url])));
  await operator.post(`/servers/${far.id}/drain`, { region: 'local' });
  await until('it is drained', async () => (await operator.get(`/servers/${far.id}`)).status === 'drained');
  for (const [index, id] of ['one', 'two'].entries()) {
    t.match(await settled(id), { databases: [{ region: 'local' }] });
    t.match(await writers[index].stop(), { wrong: { length: 0 }, errors: { length: 0 } });
  }
  await nothingIsLeft(node);
  await operator.delete(`/servers/${far.id}`);
  await set.stop();
});

t.test("a dead server's tenant comes back from its archive, and the server is fenced when it returns", async (t) => {
  const server = await operator.post('/servers', { url: single.url, kind: 'dedicated' });
  t.match(server.warnings, [/^minSnapshotHistoryWindowInSeconds is 300/]);
  const bank = await tenant('bank', { isolation_level: 2 });
  const stale = await physicalUrl(node, bank, 'write');
  await account.post('/tenants/bank/backup');
  await write(bank, 'archived');
  await archived(node, 'bank', await now(bank));
  await single.stop('immediate');

  await outageShows(node, server.id, 'down');
  await operator.post(`/servers/${server.id}/evacuate`);
  t.match((await evacuationEnds(node, server.id)).databases, [{ status: 'rebuilt', warnings: { length: 0 } }]);
  t.same(await entries(bank), ['archived']);
  await single.start();
  await until('it is fenced', async () => (await operator.get(`/servers/${server.id}`)).fenced);
  await t.rejects(write(stale, 'stale'), { code: 13 });
});
