/** Sessions as their backends change: against the server itself byte for byte, and within a small budget. */
import t from 'tap';
import { CAPABILITY, COMMAND, STATUS } from '../../../shared/engines/mysql/wire/constants.js';
import { command } from '../../../shared/engines/mysql/wire/messages.js';
import { until } from '../../support/wait.js';
import { connectRaw, type RawClient } from './packets.js';
import { connect, physicalUrl, query, startNode } from './support.js';

const SEED = Number(process.env.FUZZ_SEED ?? 1);
const STEPS = Number(process.env.FUZZ_RUNS ?? 600);
const SCHEMA = `
  CREATE TABLE items (id int PRIMARY KEY AUTO_INCREMENT, name varchar(40) UNIQUE, n tinyint DEFAULT 0);
  CREATE PROCEDURE twice(x int) BEGIN SELECT x; SET @called = x; SELECT x + 1; END;
  CREATE PROCEDURE zone() SET time_zone = '+03:00';
  CREATE PROCEDURE scratch() CREATE TEMPORARY TABLE hidden (n int) ENGINE = MEMORY;
  CREATE FUNCTION quiet(x int) RETURNS int NO SQL RETURN (@inside := x)`;

const node = await startNode(t, { env: { TENANTRY_WAIT_LIMIT_MS: '60000' } });
const account = await node.signUp();

async function workspace(name: string, settings: object, mode = 'control') {
  const { connection_string: url } = await account.post('/workspaces', { name, database: 'mysql', mode });
  await account.post(`/workspaces/${name}/settings`, settings);
  await query(url, SCHEMA);
  if (mode === 'control') await query(url, "INSERT INTO items (name) VALUES ('a'), ('b'), ('c')");
  return url as string;
}

const one = async (client: any, sql: string) => Object.values((await client.query(sql))[0][0])[0];

type Reply = Awaited<ReturnType<RawClient['send']>>;
type Side = RawClient & { ids: Record<string, Buffer> };
/** A step ends outside any transaction, so that the next client can have the only backend. */
type Step = (side: Side, n: number) => Promise<Reply>;

const text =
  (...statements: string[]): Step =>
  async (side, n) => {
    const replies: Reply = [];
    for (const sql of statements) replies.push(...(await side.query(sql.replaceAll('#', String(n)))));
    return [...replies, ...(await endTransaction(side))];
  };
const endTransaction = (side: Side) => (side.connection.reply.status & STATUS.autocommit ? [] : side.query('COMMIT'));
/** Where the proxy puts a value in, only the values are the same. */
const rowsOf =
  (sql: string): Step =>
  async (side, n) =>
    (await text(sql)(side, n)).filter(({ kind }) => kind === 'row' || kind === 'error');
const prepared =
  (sql: string, run: (side: Side, id: Buffer, n: number, isNew: boolean) => Promise<Reply>): Step =>
  async (side, n) => {
    const made = side.ids[sql] ? undefined : await side.prepare(sql);
    side.ids[sql] ??= made!.id;
    const replies = [...(made?.reply ?? []), ...(await run(side, side.ids[sql], n, made !== undefined))];
    if (n % 7 === 0) {
      side.close(side.ids[sql]);
      delete side.ids[sql];
    }
    return [...replies, ...(await endTransaction(side))];
  };

const ALL_STEPS: Step[] = [
  ...[
    'SELECT * FROM items ORDER BY id',
    "INSERT INTO items (name) VALUES ('x#')",
    "INSERT IGNORE INTO items (name, n) VALUES ('y#', 300)",
    'UPDATE items SET n = # % 2 WHERE id < 3',
    'DELETE FROM items WHERE id > 3 AND id % 5 = # % 5',
    'SELECT nothing FROM items',
    'SELECT 1 / 0',
    'SHOW WARNINGS',
    'SELECT LAST_INSERT_ID()',
    'DO LAST_INSERT_ID(#)',
    "SET @a = #, @b = #.50, @c = #e-3, @d = _latin1'é#' COLLATE latin1_bin, @`e f` = x'00ff', @g = 18446744073709551615",
    'SELECT @a := # + 1',
    'SELECT COUNT(*) INTO @b FROM items',
    'SELECT quiet(#)',
    'SELECT @a, @b, @c, HEX(@d), COLLATION(@d), @`e f`, @g, @inside, @called',
    'CALL twice(#)',
    'CALL zone()',
    "SET time_zone = '+0#:00', sql_select_limit = 50 + #, @@SESSION.foreign_key_checks = # % 2",
    "SET sql_mode = 'ANSI_QUOTES,NO_BACKSLASH_ESCAPES'",
    'SET sql_mode = DEFAULT, character_set_results = NULL',
    'SET NAMES latin1',
    'SET NAMES utf8mb4 COLLATE utf8mb4_bin',
    'SET autocommit = # % 2',
    'SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED',
    'SELECT @@time_zone, @@sql_mode, @@sql_select_limit, @@foreign_key_checks, @@autocommit, @@transaction_isolation',
    "SELECT @@character_set_results, @@collation_connection, 'é', 'a\\\\b', DATABASE()",
    'SELECT "name" FROM items WHERE id = 1',
    "PREPARE named FROM 'SELECT # + CAST(? AS SIGNED) AS n'",
    'EXECUTE named USING @a',
    'DEALLOCATE PREPARE named',
  ].map((sql) => text(sql)),
  text('BEGIN', "INSERT INTO items (name) VALUES ('t#')", 'SAVEPOINT s', 'SELECT COUNT(*) FROM items', 'ROLLBACK'),
  text('START TRANSACTION READ ONLY', 'DELETE FROM items', 'COMMIT'),
  text('SELECT 1 / 0', 'SHOW WARNINGS'),
  rowsOf('SELECT ROW_COUNT()'),
  async (side, n) => {
    if (n > 2) return [];
    side.ids = {};
    return side.send(command(COMMAND.resetConnection));
  },
  prepared('SELECT id FROM items WHERE id = ?', (side, id, n, types) => side.execute(id, [`${n}`], { types })),
  prepared('INSERT INTO items (name) VALUES (?)', (side, id, n) => side.execute(id, [`p${n}`])),
  prepared('CALL twice(?)', (side, id, n) => side.execute(id, [String(n)])),
  prepared('SELECT LENGTH(?)', (side, id, n) => {
    for (const part of ['ab', 'c'.repeat(n)]) side.sendAhead(id, 0, part);
    return side.execute(id, [undefined]);
  }),
  prepared('SELECT id FROM items WHERE id < 4 ORDER BY id', async (side, id) => [
    ...(await side.execute(id, [], { cursor: true })),
    ...(await side.fetch(id, 2)),
    ...(await side.fetch(id, 2)),
  ]),
];

t.test('clients that share one backend get the replies of a server of their own', async (t) => {
  const proxied = await workspace('one', { pool_size: 1 });
  const direct = await physicalUrl(node, await workspace('two', {}), 'owner');
  const always = CAPABILITY.multiResults | CAPABILITY.psMultiResults;
  const pairs: Side[][] = [];
  for (const options of [always, always | CAPABILITY.deprecateEof | CAPABILITY.foundRows, always]) {
    const sides = [await connectRaw(proxied, options), await connectRaw(direct, options, 'disable')];
    pairs.push(sides.map((side) => ({ ...side, ids: {} })));
    t.teardown(() => sides.map(({ connection }) => connection.quit()));
  }
  let state = SEED;
  const random = (below: number) => {
    state = (Math.imul(state, 1_103_515_245) + 12_345) >>> 0;
    return (state >>> 8) % below;
  };
  const show = (reply: Reply) =>
    reply.map(({ kind, bytes }) => `${kind} ${JSON.stringify(bytes.toString('latin1').replaceAll('two_', 'one_'))}`);
  const differences: string[] = [];
  for (let step = 0; step < STEPS && differences.length < 5; step++) {
    const [client, which, n] = [random(pairs.length), random(ALL_STEPS.length), random(10)];
    const [got, wanted] = await Promise.all(pairs[client].map(async (side) => show(await ALL_STEPS[which](side, n))));
    const at = wanted.findIndex((line, index) => line !== got[index]);
    if (at < 0 && got.length === wanted.length) continue;
    differences.push(`step ${step}, client ${client}, case ${which}: got ${got.at(at)}, wanted ${wanted.at(at)}`);
  }
  t.same(differences, [], `seed ${SEED}`);
});

t.test('what the last statement left, and what the next transaction is to be, go along', async (t) => {
  const url = await workspace('last', { pool_size: 1 });
  const [client, other] = [await connect(url), await connect(url)];
  t.teardown(() => [client.destroy(), other.destroy()]);
  await client.query('SELECT SQL_CALC_FOUND_ROWS * FROM items LIMIT 1');
  await other.query('SELECT 1');
  t.same((await client.execute('SELECT FOUND_ROWS()'))[0], [{ 'FOUND_ROWS()': 3 }]);
  await client.query('SET TRANSACTION READ ONLY');
  await other.query('DELETE FROM items WHERE id = 3');
  await t.rejects(client.query('DELETE FROM items'), { errno: 1792 });
  const root = await physicalUrl(node, url);
  const levelOfNext = async () => {
    await other.query('SELECT 1');
    await client.query('BEGIN');
    const open =
      "SELECT isolation_level AS level FROM performance_schema.events_transactions_current WHERE state = 'ACTIVE'";
    const [{ level }] = await query(root, `${open} AND autocommit = 'NO'`);
    await client.query('COMMIT');
    return level;
  };
  for (const sql of [
    'SET TRANSACTION ISOLATION LEVEL SERIALIZABLE',
    "SET @@transaction_isolation = UPPER('serializable')",
  ]) {
    await client.query(sql);
    await other.query('SELECT 1');
    await client.query('SELECT 1 FROM DUAL');
    t.same([await levelOfNext(), await levelOfNext()], ['SERIALIZABLE', 'REPEATABLE READ'], sql);
  }
  await client.query('SET timestamp = 1000000000');
  await other.query('USE information_schema');
  t.equal(await one(client, 'SELECT UNIX_TIMESTAMP()'), 1e9);
  t.equal(await one(client, 'SELECT DATABASE()'), 'last_workspace');
  t.equal(await one(other, 'SELECT DATABASE()'), 'information_schema');

  let sum = 0;
  for (let n = 0; n < 400; n++)
    sum += Number(((await client.execute(`SELECT ${n % 200} + ? AS n`, [1]))[0] as any)[0].n);
  t.equal(sum, 200 * 201);
  const [{ Value: kept }] = await query(await physicalUrl(node, url), "SHOW GLOBAL STATUS LIKE 'Prepared_stmt_count'");
  t.ok(Number(kept) < 200, 'a server keeps only some of its prepared statements');
});

t.test('what cannot move pins its client, within the share that pins have', async (t) => {
  const url = await workspace('pins', { pool_size: 2 });
  const [holder, second, third] = [await connect(url), await connect(url), await connect(url)];
  t.teardown(() => [holder.destroy(), second.destroy(), third.destroy()]);
  const pinned = async () =>
    /^tenantry_pool_pinned_clients\{.*\} 1$/m.test((await node.operator.call('GET', '/metrics')).text);
  for (const [pin, check, unpin] of [
    ["SELECT GET_LOCK('a', 0)", "SELECT IS_USED_LOCK('a') = CONNECTION_ID()", "DO RELEASE_LOCK('a')"],
    ['CREATE TEMPORARY TABLE notes (n int)', 'SELECT COUNT(*) + 1 FROM notes', 'DROP TABLE notes'],
    ['LOCK TABLES items READ', 'SELECT MIN(id) FROM items', 'UNLOCK TABLES'],
    ['HANDLER items OPEN', 'HANDLER items READ FIRST', 'HANDLER items CLOSE'],
    ['CALL scratch()', 'SELECT COUNT(*) + 1 FROM hidden', 'DROP TEMPORARY TABLE hidden'],
  ]) {
    await holder.query(pin);
    await until(`${pin} pins`, pinned, 15_000);
    for (const other of [second, third, second]) await other.query('SELECT 1');
    await t.rejects(second.query("SELECT GET_LOCK('b', 0)"), { errno: 1040, message: /pool_size/ });
    t.equal(await one(holder, check), 1, pin);
    await holder.query(unpin);
    await until(`${unpin} frees`, async () => !(await pinned()), 15_000);
  }
});

t.test('many clients of many tenants share a few backends, and none is starved', async (t) => {
  const url = await workspace('app', {}, 'tenant');
  await account.deploy('app');
  const tenants: string[] = [];
  for (let n = 0; n < 6; n++) tenants.push((await account.tenant(`t${n}`, 'app')).url);
  const [{ id }] = await node.catalog("SELECT id FROM servers WHERE engine = 'mysql'");
  await node.operator.patch(`/servers/${id}`, { max_backends: 5 });
  const root = await connect(await physicalUrl(node, url));
  const backends = async (name: string) =>
    Number(
      await one(
        root,
        `SELECT COUNT(*) FROM performance_schema.processlist WHERE db LIKE '${name}' AND user LIKE '%write'`,
      ),
    );
  const clients = await Promise.all(Array.from({ length: 36 }, (_, n) => connect(tenants[n % 6])));
  t.teardown(() => [root, ...clients].map((client) => client.destroy()));

  const seen = await Promise.all(
    clients.map(async (client, n) => {
      const [{ insertId }]: any = await client.execute('INSERT INTO items (name) VALUES (?)', [`client ${n}`]);
      await client.query(`SELECT @mine := ${n}`);
      const [[row]]: any = await client.query('SELECT @mine AS n, DATABASE() AS db, LAST_INSERT_ID() AS id');
      return [row.n, row.db, row.id === insertId];
    }),
  );
  t.same(
    seen,
    clients.map((_, n) => [n, `app__t${n % 6}`, true]),
  );
  // A server lists a session for a moment after it has closed the socket.
  await t.resolves(until('five backends are left', async () => (await backends('app__t_')) <= 5, 3_000));

  for (const hog of clients.filter((_, n) => n % 6 === 0)) hog.query('BEGIN').catch(() => {});
  await until('one tenant holds what it can', async () => (await backends('app__t0')) >= 3, 20_000);
  for (const n of [1, 2, 3]) t.equal(await one(clients[n], 'SELECT @mine'), n);
});
