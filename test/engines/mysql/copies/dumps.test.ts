import { randomUUID } from 'node:crypto';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { gunzipSync, gzipSync } from 'node:zlib';
import t from 'tap';
import { mysql } from '../../../../admin/engines/mysql/index.js';
import { loginOf } from '../../../../admin/engines/mysql/servers/connections.js';
import type { Services } from '../../../../admin/services.js';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { randomHex } from '../../../../shared/secrets/tokens.js';
import { Vault } from '../../../../shared/secrets/vault.js';
import { until } from '../../../support/wait.js';
import { connect, query, startMysql } from '../support.js';
import { CORPUS, contentsOf } from './corpus.js';

const { dumps, databases, servers } = mysql;
// Less than the corpus's largest row.
const plain = await startMysql({ max_allowed_packet: '3M' });
const vault = new Vault(randomHex(32));
const services = {
  vault,
  changes: {},
  signal: new AbortController().signal,
  checkpoint() {},
  applicationName: 'copier',
} as Services;
t.teardown(() => servers.disconnect(services));
const { address, user, password } = servers.parseUrl(plain.url);
const server = {
  id: 'plain',
  address,
  superuser: user,
  sealed_password: vault.encrypt(password),
  maintenance_database: '',
};

async function create(name = `td_${randomHex(8)}`) {
  const database = {
    id: randomUUID(),
    name,
    kind: 'tenant',
    server,
    sealed_secret: vault.encrypt(randomHex(32)),
  } as PlacedDatabase;
  await databases.create(services, database, 'for-restore');
  const owner = loginOf(services, database, 'owner');
  return { ...database, url: `mysql://${owner.user}:${owner.password}@127.0.0.1:${plain.port}/${name}` };
}
const dumpOf = (database: PlacedDatabase) => buffer(dumps.dump(services, database));
const restore = (database: PlacedDatabase, dump: Buffer) => dumps.restore(services, database, Readable.from(dump));
const edited = (dump: Buffer, edit: (text: string) => string) =>
  gzipSync(Buffer.from(edit(gunzipSync(dump).toString('latin1')), 'latin1'));

const source = await create('shop__acme');
await query(source.url, CORPUS);
const original = await contentsOf(source.url);
const dump = await dumpOf(source);

t.test('the corpus comes back whole under another name and definer, and any difference is found', async (t) => {
  const copy = await create();
  t.same(await restore(copy, dump), []);
  t.strictSame(await contentsOf(copy.url), original);
  const definers = `SELECT DEFINER AS definer FROM information_schema.VIEWS WHERE TABLE_SCHEMA = ?
    UNION SELECT DEFINER FROM information_schema.ROUTINES WHERE ROUTINE_SCHEMA = ?
    UNION SELECT DEFINER FROM information_schema.TRIGGERS WHERE TRIGGER_SCHEMA = ?`;
  t.same(await query(plain.url, definers, Array(3).fill(copy.name)), [{ definer: `${new URL(copy.url).username}@%` }]);

  const difference = () => dumps.findDifference(services, copy, Readable.from(dump));
  t.equal(await difference(), undefined);
  await query(copy.url, 'UPDATE numbers SET f = 1.23457 WHERE padded = 42');
  t.equal(await difference(), 'table `numbers` has other values');
  await query(copy.url, 'DELETE FROM in_memory');
  t.equal(await difference(), 'table `in_memory` has 0 rows, not 1');
  await query(copy.url, 'DROP TRIGGER z_first');
  t.equal(await difference(), 'it lacks trigger `z_first`');
});

t.test('a copy of the schema alone has no rows, and counts from 1', async (t) => {
  const copy = await create();
  await dumps.copy(services, source, copy, { schemaOnly: true });
  t.same(await query(copy.url, 'INSERT INTO counted () VALUES (); SELECT id FROM counted'), [{ id: 1 }]);
  t.same(await query(copy.url, 'SELECT entry FROM trail'), [{ entry: "it's first 😀" }, { entry: 'second' }]);
});

t.test('a dump under writes is of one moment, in tables without transactions too', async (t) => {
  const bank = await create();
  await query(
    bank.url,
    `CREATE TABLE a (n int); CREATE TABLE b (n int); CREATE TABLE c (n int) ENGINE=MyISAM;
     INSERT INTO a VALUES (0); INSERT INTO b VALUES (0); INSERT INTO c VALUES (0)`,
  );
  const writer = await connect(bank.url, { multipleStatements: true });
  let writes = 0;
  let stopped = false;
  const writing = (async () => {
    for (; !stopped; writes++)
      await writer.query('BEGIN; UPDATE a SET n = n + 1; UPDATE b SET n = n + 1; COMMIT; UPDATE c SET n = n + 1');
  })();
  for (let round = 1; round <= 4; round++) {
    const before = writes;
    await until('more writes', () => writes > before);
    const copy = await create();
    await dumps.copy(services, bank, copy);
    const [{ a, b, c }] = await query(copy.url, 'SELECT a.n AS a, b.n AS b, c.n AS c FROM a, b, c');
    t.ok(a > before && a === b && (c === a || c === a - 1), `${a}, ${b}, ${c}`);
  }
  stopped = true;
  await writing.finally(() => writer.end());
});

t.test('a view that no longer works is named, and the rest is restored', async (t) => {
  const [broken, copy] = [await create(), await create()];
  await query(
    broken.url,
    'CREATE TABLE t (a int, b int); CREATE VIEW bad AS SELECT b FROM t; CREATE VIEW good AS SELECT a FROM t; ALTER TABLE t DROP b',
  );
  t.match(await restore(copy, await dumpOf(broken)), [/^The view `bad` no longer works/]);
  t.same(await query(copy.url, 'SELECT * FROM good'), []);
});

t.test("a dump is run with its owner's rights, and one that is cut short or too new is refused", async (t) => {
  const small = await create();
  await query(small.url, 'CREATE TABLE a_name_of_22_letters (id int); INSERT INTO a_name_of_22_letters VALUES (1)');
  const good = await dumpOf(small);
  const astray = edited(good, (text) => text.replace('INTO `a_name_of_22_letters`', 'INTO shop__acme.in_memory  '));
  await t.rejects(restore(await create(), astray), { code: '1142' });
  await t.rejects(
    restore(
      await create(),
      edited(good, (text) => text.slice(0, -5)),
    ),
    /ends early/,
  );
  await t.rejects(
    restore(
      await create(),
      edited(good, (text) => text.replace('"format":1', '"format":2')),
    ),
    /newer/,
  );
});

t.test('a dump whose connection is lost fails, and does not just end', async (t) => {
  const large = await create();
  await query(
    large.url,
    `CREATE TABLE t (b blob); INSERT INTO t WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 900)
     SELECT repeat(random_bytes(1024), 40) FROM n`,
  );
  const reading = "SELECT ID AS id FROM information_schema.PROCESSLIST WHERE INFO LIKE 'SELECT %FROM `t`'";
  const chunks = dumps.dump(services, large)[Symbol.asyncIterator]();
  await chunks.next();
  const { id } = await until('the dump waits for its reader', async () => (await query(plain.url, reading))[0]);
  await query(plain.url, `KILL ${id}`);
  await t.rejects(buffer({ [Symbol.asyncIterator]: () => chunks }), { kind: 'unreachable' });
});
