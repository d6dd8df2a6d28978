import { once } from 'node:events';
import net from 'node:net';
import { Readable } from 'node:stream';
import t from 'tap';
import { CAPABILITY, COMMAND } from '../../../shared/engines/mysql/wire/constants.js';
import { preamble } from '../../../shared/engines/mysql/wire/handshake.js';
import { command, parseError } from '../../../shared/engines/mysql/wire/messages.js';
import { frame, unframe } from '../../../shared/engines/mysql/wire/packets.js';
import { withParts } from '../../support/postgres.js';
import { run } from '../../support/programs.js';
import { until } from '../../support/wait.js';
import { connectRaw } from './packets.js';
import { connect, mysqlProgram, physicalUrl, query, startNode } from './support.js';

const node = await startNode(t, { env: { TENANTRY_FAILED_LOGIN_LIMIT: '1000' } });
const account = await node.signUp();
const { connection_string: workspace } = await account.post('/workspaces', {
  name: 'app',
  database: 'mysql',
  mode: 'tenant',
});
await query(
  workspace,
  `CREATE TABLE items (id int PRIMARY KEY AUTO_INCREMENT, name longtext);
   CREATE PROCEDURE add_item() INSERT INTO items (name) VALUES ('by a routine');
   CREATE FUNCTION try_lock() RETURNS int NO SQL RETURN GET_LOCK('job', 0);
   CREATE PROCEDURE add_as_owner() SQL SECURITY DEFINER INSERT INTO items (name) VALUES ('by the owner');
   CREATE FUNCTION add_one() RETURNS varchar(9) CHARACTER SET utf8mb4 work: BEGIN INSERT INTO items VALUES (); RETURN 1; END;
   CREATE PROCEDURE run(sql_text text) SQL SECURITY DEFINER BEGIN SET @text = sql_text; PREPARE s FROM @text; EXECUTE s; END;
   CREATE PROCEDURE stubborn() LOOP DO SLEEP(1); END LOOP`,
);
await account.deploy('app');
const [acme, bolt] = [(await account.tenant('acme', 'app')).url, (await account.tenant('bolt', 'app')).url];
const root = await physicalUrl(node, workspace);

const one = async (client: any, sql: string, values?: unknown[]) =>
  Object.values((await (values ? client.execute(sql, values) : client.query(sql)))[0][0])[0];
const open = async (t: any, url: string, options = {}) => {
  const client = await connect(url, options);
  t.teardown(() => client.destroy());
  return client;
};
const newKey = (role: string, scope_type: string, scope_values: string[] = []) =>
  account.post('/apikeys', { name: 'key', role, scope_type, scope_values });
const withKey = (url: string, key: any) => withParts(url, { password: key.proxy_password });
const withoutDatabase = (url: string) => withParts(url, { pathname: '' });
const backendsWith = async (column: string, value: string) =>
  (await query(root, `SELECT 1 FROM performance_schema.processlist WHERE ${column} = ?`, [value])).length;
const ended = (client: any) => new Promise<any>((resolve) => client.connection.once('error', resolve));
async function withSettings(t: any, settings: object) {
  const path = '/workspaces/app/settings';
  const { settings: before } = await account.get(path);
  const deploy = (changes: object) => account.post(path, changes).then(() => account.deploy('app'));
  await deploy(settings);
  t.teardown(() => deploy(Object.fromEntries(Object.keys(settings).map((name) => [name, before[name]]))));
}
const reader = withKey(acme, await newKey('read', 'tenant', ['acme']));

t.test('a login needs TLS, and a password that opens the database', async (t) => {
  await t.rejects(connect(acme, { ssl: undefined }), { errno: 3159, message: /ssl-mode=REQUIRED/ });
  for (const url of [
    withParts(acme, { password: 'wrong' }),
    withParts(acme, { password: '' }),
    withParts(acme, { username: 'tdb_00000000' }),
    withParts(acme, { pathname: 'app__nobody' }),
    withParts(acme, { pathname: 'app__bolt' }),
    withParts(acme, { password: account.proxyPassword }),
    withParts(reader, { pathname: 'app__bolt' }),
    withParts(acme, { password: 'wrong', pathname: '' }),
  ]) {
    await t.rejects(connect(url), { errno: 1045, sqlState: '28000', message: /^Access denied for user/ });
  }
  t.same(await query(withParts(workspace, { password: account.proxyPassword }), 'SELECT 1 AS n'), [{ n: 1 }]);
});

t.test('the mysql program is switched from another plugin, and mysqldump names its database late', async (t) => {
  const { username, password, port } = new URL(acme);
  const login = ['--no-defaults', '-h127.0.0.1', `-P${port}`, `-u${username}`, '--ssl-mode=REQUIRED'];
  const env = { MYSQL_PWD: password };
  const args = [...login, '--default-auth=sha256_password', '-Ne', 'SHOW TABLES', 'app__acme'];
  t.match(await run(mysqlProgram('mysql'), args, { env }), { code: 0, stdout: /^items\n$/ });
  const dump = await run(mysqlProgram('mysqldump'), [...login, '--no-tablespaces', 'app__acme'], { env });
  t.match(dump, { code: 0, stdout: /CREATE TABLE `items`/ });
  t.notMatch(dump.stdout, '_tenantry');
});

t.test('a key that opens several databases lands in none, and USE goes where it may', async (t) => {
  const client = await open(t, withoutDatabase(withKey(acme, await newKey('write', 'tenant', ['acme', 'bolt']))));
  await t.rejects(client.query('SELECT * FROM items'), { errno: 1109 });
  await client.query('SET @kept = 7');
  await client.query('USE app__bolt');
  t.same((await client.query('SELECT DATABASE() AS db, @kept AS kept'))[0], [{ db: 'app__bolt', kept: 7 }]);
  await t.rejects(client.query('USE app_workspace'), { errno: 1044 });
  await t.rejects(client.query('SELECT * FROM app__acme.items'), { errno: 1142 });
  await client.query('BEGIN');
  await t.rejects(client.query('USE app__acme'), { errno: 1192 });
  t.equal(await one(client, 'SELECT DATABASE()'), 'app__bolt');
});

t.test('a change of user or a reset starts a new session', async (t) => {
  const client = await open(t, acme);
  await client.query("SELECT @a := 1, GET_LOCK('changed', 0)");
  for (let n = 0; n < 12; n++) await client.changeUser({ password: new URL(bolt).password, database: 'app__bolt' });
  t.same((await client.query('SELECT DATABASE() AS db, @a AS a'))[0], [{ db: 'app__bolt', a: null }]);
  t.same(await query(acme, "SELECT GET_LOCK('changed', 30) AS got"), [{ got: 1 }]);
  await t.rejects(client.changeUser({ password: 'wrong', database: 'app__acme' }), { errno: 1045 });

  const raw = await connectRaw(reader);
  await raw.query('SELECT 1');
  await raw.send(command(COMMAND.resetConnection));
  await t.rejects(raw.connection.query('CALL add_item()'), { codes: [1142] }, 'a reader stays one');
  raw.connection.quit();
});

t.test('revocation, suspension and network rules end clients and keep them out', async (t) => {
  const key = await newKey('write', 'tenant', ['bolt']);
  const revoked = ended(await open(t, withKey(bolt, key)));
  await account.delete(`/apikeys/${key.id}`);
  t.match(await revoked, { message: /revoked/ });
  await t.rejects(connect(withKey(bolt, key)), { errno: 1045 });

  const suspended = ended(await open(t, bolt));
  await account.post('/tenants/bolt/suspend');
  t.match(await suspended, { message: /suspended/ });
  await t.rejects(connect(bolt), { errno: 3032, message: /suspended/ });
  await account.post('/tenants/bolt/resume');

  const project = `/projects/${account.projectId}`;
  const { network_mode, allowed_cidrs } = await account.get(project);
  await account.patch(project, { network_mode: 'restricted', allowed_cidrs: ['10.0.0.0/8'] });
  await t.rejects(connect(bolt), { errno: 1130 });
  await account.patch(project, { network_mode, allowed_cidrs });
});

t.test('a hold makes clients wait, and their sessions outlast it', async (t) => {
  const [idle, pinned] = [await open(t, bolt), await open(t, bolt)];
  await idle.query('SET @kept = 5');
  await pinned.query("DO GET_LOCK('held', 0)");
  const lost = ended(pinned);
  const hold = (held: boolean) => node.catalog("UPDATE routes SET held = $1 WHERE name = 'app__bolt'", [held]);
  await hold(true);
  t.match(await lost, { message: /named lock cannot follow/ });
  await until('the backends are gone', async () => (await backendsWith('db', 'app__bolt')) === 0, 15_000);
  const waiting = one(idle, 'SELECT @kept');
  await hold(false);
  t.equal(await waiting, 5);
});

t.test('DDL is refused on a tenant, however it is put', async (t) => {
  const client = await open(t, acme, { multipleStatements: true });
  const banned = { errno: 1142, message: /^DDL not allowed on tenant databases/ };
  for (const sql of [
    'CREATE TABLE t (n int)',
    'CREATE TEMPORARY TABLE t (n int)',
    ' /* a */ -- b\n # c\n aLtEr table items ADD n int',
    '/*! DROP TABLE items */',
    '/*!50000 DROP*/ TABLE items',
    '/*!99999 SELECT */ DROP TABLE items',
    'SELECT 1; DROP TABLE items',
    "PREPARE s FROM 'DROP TABLE items'",
    "SET @s = CONCAT('DR', 'OP TABLE items'); PREPARE s FROM @s",
    "SET sql_mode = 'NO_BACKSLASH_ESCAPES'; SELECT '\\'; DROP TABLE items; -- '",
    "ALTER USER USER() IDENTIFIED BY 'mine'",
    "SET PASSWORD = 'mine'",
    "XA START 'x'",
    'SET GLOBAL max_connections = 1',
  ]) {
    await t.rejects(client.query(sql), banned, sql);
  }
  await t.rejects(client.execute('DROP TABLE items'), banned);
  await t.rejects(client.query('SELEC 1'), { errno: 1064, message: /near 'SELEC 1'/ });

  const raw = await connectRaw(acme, CAPABILITY.multiResults);
  await raw.send(command(COMMAND.setOption, Buffer.of(0, 0)), 'text');
  await raw.query('SET NAMES gbk');
  const reply = await raw.query(Buffer.from("SELECT '\xbf\\'; DROP TABLE items; -- '", 'latin1'));
  t.match(parseError(reply.at(-1)!.bytes), banned);
  const named = Buffer.from("PREPARE `\xbf` FROM 'XA RECOVER' #` FROM 'DO 1'", 'latin1');
  await t.rejects(raw.connection.query(named), { codes: [1064], message: /ASCII/ });
  raw.connection.quit();
});

t.test("a workspace's admin cannot reach beyond its database", async (t) => {
  const client = await open(t, workspace);
  for (const sql of [
    "ALTER USER USER() IDENTIFIED BY 'mine'",
    "PREPARE s FROM 'ALTER USER USER() IDENTIFIED BY ''mine'''",
    "XA PREPARE 'x'",
    'DROP DATABASE app_workspace',
    'ALTER DATABASE READ ONLY = 1',
    'SET sort_buffer_size = 4000000000',
    'SET @a = 1, @@SESSION.`tmp_table_size` = 1 << 40',
    'SELECT /*+ SET_VAR(join_buffer_size = 4G) */ 1',
  ]) {
    await t.rejects(client.query(sql), { errno: 1227 }, sql);
  }
  await client.query('SET sort_buffer_size = 1048576');

  const buffers = ['sort_buffer_size', 'join_buffer_size', 'read_buffer_size', 'tmp_table_size', 'max_heap_table_size'];
  await client.query(`CREATE PROCEDURE greedy() SET ${buffers.map((name) => `${name} = 1 << 30`)}`);
  await client.query('CALL greedy()');
  const [sizes] = await client.query({ sql: `SELECT ${buffers.map((name) => `@@${name}`)}`, rowsAsArray: true });
  t.same(sizes, [buffers.map(() => 256 << 20)], 'the server caps what a routine sets');
  await client.query('DROP PROCEDURE greedy');
});

t.test('a routine can do no more than a client, whatever it is given to run', async (t) => {
  const client = await open(t, workspace);
  for (const body of [
    "XA START 'x'",
    "BEGIN DECLARE CONTINUE HANDLER FOR SQLWARNING /*!50000 XA */ PREPARE 'x'; END",
    "ALTER USER USER() IDENTIFIED BY 'mine'",
    'ALTER DATABASE READ ONLY = 1',
    'START TRANSACTION READ WRITE',
    'SET @@SESSION.`transaction_read_only` := 0',
    'KILL 1',
    'DELETE FROM _tenantry_progress',
  ]) {
    await t.rejects(client.query(`CREATE PROCEDURE bad() ${body}`), { errno: 1227, message: /in a routine/ }, body);
  }
  await t.rejects(client.query("CREATE VIEW bad AS SELECT GET_LOCK('job', 0)"), { errno: 1227 });

  const writer = await open(t, acme);
  for (const sql of [
    "XA START 'x'",
    "ALTER USER USER() IDENTIFIED BY 'mine'",
    "/* SELECT */ SET PASSWORD = 'mine'",
    'SET @a = 1, transaction_read_only = 0',
    "DO GET_LOCK('job', 0)",
    null,
  ]) {
    await t.rejects(writer.query('CALL run(?)', [sql]), { errno: 1227, message: /may prepare only/ }, String(sql));
  }
  t.same(((await writer.query("CALL run(' (select 7 AS n)')"))[0] as any)[0], [{ n: 7 }]);

  const [[{ 'Create Procedure': stored }]]: any = await client.query('SHOW CREATE PROCEDURE run');
  await client.query(stored.replace('`run`', 'again'));
  const [[{ 'Create Procedure': again }]]: any = await client.query('SHOW CREATE PROCEDURE again');
  t.equal(again.split('REGEXP_LIKE').length, stored.split('REGEXP_LIKE').length, 'a dump is not changed twice');
  await client.query('DROP PROCEDURE again');
});

t.test(
  "past the proxy, the server still guards a reader's role, its logins' passwords and the version record",
  async (t) => {
    const [read, write, owner] = await Promise.all(
      (['read', 'write', 'owner'] as const).map((login) => physicalUrl(node, acme, login)),
    );
    for (const sql of ['CALL add_item()', 'SELECT add_one()']) {
      await t.rejects(query(read, sql), { errno: 1142 }, sql);
      await t.resolves(query(write, sql), sql);
    }
    await t.rejects(query(owner, "SET PASSWORD = 'mine'"), { errno: 3892 });
    for (const sql of [
      "UPDATE _tenantry_progress SET progress = ''",
      'DELETE FROM _tenantry_progress',
      "REPLACE INTO _tenantry_progress VALUES (1, '')",
      'DROP TRIGGER _tenantry_progress_delete',
    ]) {
      await t.rejects(query(write, sql), { errno: 1142 }, sql);
    }
  },
);

t.test('a reader cannot write, not even through a routine', async (t) => {
  const client = await open(t, reader);
  for (const sql of [
    'DELETE FROM items',
    'WITH a AS (SELECT 1) UPDATE items SET name = 1',
    'TRUNCATE items',
    'CALL add_as_owner()',
    'START TRANSACTION READ WRITE',
    'SET SESSION TRANSACTION READ WRITE',
    'SET @a = 1, @@transaction_read_only = OFF',
    "PREPARE s FROM 'SET transaction_read_only = 0'",
  ]) {
    await t.rejects(client.query(sql), { errno: 1142, message: /needs role write/ }, sql);
  }
  await t.rejects(client.query('CALL add_item()'), { errno: 1142 });
  const { connection } = await connectRaw(reader);
  await connection.query('SET NAMES latin1');
  await t.rejects(connection.query(Buffer.from('SET @a = 1,\xa0transaction_read_only = 0', 'latin1')), {
    codes: [1064],
  });
  connection.quit();
});

t.test('a writer may truncate, though its login may not', async (t) => {
  const client = await open(t, acme, { multipleStatements: true });
  for (const truncate of [() => client.query('TRUNCATE items; DO 1'), () => client.execute('TRUNCATE TABLE items')]) {
    await client.query('INSERT INTO items VALUES (), ()');
    await truncate();
    t.match((await client.query('INSERT INTO items VALUES ()'))[0], { insertId: 1 });
  }
  await t.rejects(client.query('TRUNCATE app__bolt.items'), { errno: 1142 });
  await t.rejects(client.query('TRUNCATE _tenantry_progress'), { errno: 1146 });
  await t.rejects(query(await physicalUrl(node, acme, 'write'), 'TRUNCATE items'), { errno: 1142 });
  await client.query('LOCK TABLES items WRITE');
  await t.rejects(client.query('TRUNCATE items'), { errno: 1192 });
  await client.query('UNLOCK TABLES');
});

t.test("named locks are each database's own", async (t) => {
  const [first, rival, neighbour] = [await open(t, acme), await open(t, acme), await open(t, bolt)];
  t.same((await first.query("SELECT GET_LOCK('job', 0)"))[0], [{ "GET_LOCK('job', 0)": 1 }]);
  t.equal(await one(rival, 'SELECT GET_LOCK(?, 0)', ['JOB']), 0);
  t.equal(await one(rival, 'SELECT try_lock()'), 0);
  t.equal(await one(neighbour, "SELECT `get_lock` /* */ (CONCAT('j', 'ob'), 0)"), 1);
  t.equal(await one(neighbour, 'SELECT RELEASE_LOCK(?)', ['job']), 1);
  await neighbour.query("PREPARE s FROM 'SELECT GET_LOCK(''job'', 0)'");
  t.equal(await one(neighbour, 'EXECUTE s'), 1);
  t.equal(await one(first, "SELECT IS_USED_LOCK('job')"), first.threadId);
  await first.end();
  t.equal(await one(rival, "SELECT GET_LOCK('job', 20)"), 1);
});

t.test("an imported routine's locks are its database's own too", async (t) => {
  const sql =
    "DELIMITER ;;\n/*!50003 CREATE*/ /*!50003 FUNCTION take() RETURNS int NO SQL RETURN get_lock('imported', 0) */;;";
  await account.post('/workspaces/app/schema', { source: 'sql', sql });
  await account.deploy('app');
  const taken = [];
  for (const url of [acme, bolt, acme]) taken.push(await one(await open(t, url), 'SELECT take()'));
  t.same(taken, [1, 1, 0]);
});

t.test('no setting or hint lifts query_timeout_ms', async (t) => {
  await withSettings(t, { query_timeout_ms: 300 });
  const client = await open(t, acme);
  await client.query('SET max_execution_time = 0');
  for (const sql of ['SELECT /*+ MAX_EXECUTION_TIME(0) */ SLEEP(60)', 'UPDATE items SET name = 1 WHERE SLEEP(60)']) {
    await t.rejects(client.query(sql), { errno: 3024, message: /query_timeout_ms is 300 / }, sql);
  }
  t.equal(await one(client, 'SELECT 1'), 1);
  await t.rejects(client.query('CALL stubborn()'), { errno: 3024 });
  await until('the routine has stopped', async () => (await backendsWith('info', 'DO SLEEP(1)')) === 0, 15_000);
});

t.test('max_connections, limit_wire_rows and allow_temp_objects hold', async (t) => {
  await withSettings(t, { max_connections: 1, limit_wire_rows: true, max_rows_per_query: 2, allow_temp_objects: true });
  const client = await until('the other clients have gone', () => open(t, bolt), 15_000);
  await t.rejects(connect(bolt), { errno: 1040, message: /max_connections is 1/ });
  await t.rejects(client.query('VALUES ROW(1), ROW(2), ROW(3)'), { errno: 1104 });
  t.match((await client.query('VALUES ROW(1), ROW(2)'))[0], { length: 2 });
  for (const sql of ['CREATE TEMPORARY TABLE t (n int)', 'TRUNCATE t', 'DROP TABLE t'])
    await t.resolves(client.query(sql));
  await t.rejects(client.query('DROP TABLE items'), { errno: 1142 });

  await client.end();
  const raw = await until('the client has gone', () => connectRaw(bolt), 15_000);
  t.teardown(() => raw.connection.quit());
  const { id } = await raw.prepare('SELECT 1 UNION SELECT 2 UNION SELECT 3');
  for (const round of ['a cursor counts its rows over all fetches', 'and begins again']) {
    await raw.execute(id, [], { cursor: true });
    const replies = [await raw.fetch(id, 1), await raw.fetch(id, 1), await raw.fetch(id, 1)];
    t.same(
      replies.map(([{ kind }]) => kind),
      ['row', 'row', 'error'],
      round,
    );
    t.equal(parseError(replies[2][0].bytes).errno, 1104);
  }
});

t.test("KILL takes the greeting's id, in any worker of any node, and only within the database", async (t) => {
  const env = {
    TENANTRY_DATABASE_URL: node.joinUrl,
    TENANTRY_MASTER_KEY: node.env.TENANTRY_MASTER_KEY,
    TENANTRY_WORKERS: '2',
  };
  const other = await startNode(t, { mode: 'proxy', env });
  const port = String(other.mysqlPort);
  const victim = await open(t, withParts(acme, { port }));
  const [sibling, remote] = [await open(t, withParts(acme, { port, pathname: '' })), await open(t, acme)];
  t.equal(await one(victim, 'SELECT CONNECTION_ID()'), victim.threadId);
  await t.rejects(query(withParts(bolt, { port }), `KILL ${victim.threadId}`), { errno: 1094 });
  await t.rejects(query(withParts(reader, { port }), `KILL ${victim.threadId}`), { errno: 1095 });
  const sql = 'SELECT 1 FROM items WHERE SLEEP(60)';
  for (const kill of [
    () => sibling.query(`KILL QUERY ${victim.threadId}`),
    () => remote.execute('KILL QUERY ?', [String(victim.threadId)]),
  ]) {
    const interrupted = t.rejects(victim.query(sql), { errno: 1317 });
    await until('the statement runs', () => backendsWith('info', sql), 20_000);
    await until('the other node is known', kill, 20_000);
    await interrupted;
  }
  const killed = ended(victim);
  await sibling.query(`KILL ${victim.threadId}`);
  t.match(await killed, { message: /terminating connection/ });
});

t.test('packets of 16 MB and more pass both ways, and so does a local file', async (t) => {
  const client = await open(t, acme);
  for (const length of [0xff_ffff - "\x03SELECT ''v".length, 0xff_ffff - 4, 17 << 20]) {
    const value = 'x'.repeat(length);
    t.ok((await one(client, `SELECT '${value}'v`)) === value, `${length} bytes`);
  }
  t.equal(await one(client, 'SELECT LENGTH(?)', [Buffer.alloc(17 << 20)]), 17 << 20);
  const infileStreamFactory = () => Readable.from([Buffer.from('one\n'), Buffer.from('two\n'.repeat(500))]) as any;
  const [loaded] = await client.query({
    sql: "LOAD DATA LOCAL INFILE 'names' INTO TABLE items (name)",
    infileStreamFactory,
  });
  t.match(loaded, { affectedRows: 501 });
  await t.rejects(client.query(`SET @a = 1${'+1'.repeat(300_000)}`), { errno: 1041, message: /500000 tokens/ });
});

t.test("bad packets get MySQL's error, or a close", async (t) => {
  const early = async (bytes: Buffer) => {
    const socket = net.connect(node.mysqlPort, '127.0.0.1').on('error', () => {});
    const chunks: Buffer[] = [];
    socket.on('data', (chunk) => chunks.push(chunk)).write(bytes);
    await once(socket, 'close');
    const last = unframe(Buffer.concat(chunks)).at(-1)!;
    return last[0] === 0xff ? parseError(last).errno : 'closed';
  };
  t.equal(await early(frame(command(COMMAND.query, 'SELECT 1'))), 1156);
  t.equal(await early(Buffer.from('GET / HTTP/1.1\r\n\r\n')), 1156);
  t.equal(await early(Buffer.of(0xff, 0xff, 0xff, 1)), 1043);
  t.equal(await early(frame(Buffer.of(1, 2), 1)), 1043);
  const askForTls = frame(preamble(CAPABILITY.protocol41 | CAPABILITY.ssl, 255), 1);
  t.equal(await early(Buffer.concat([askForTls, Buffer.from('not TLS at all')])), 'closed');

  const raw = await connectRaw(acme);
  const errno = async (payload: Buffer) => parseError((await raw.send(payload))[0].bytes).errno;
  t.equal(await errno(Buffer.alloc(0)), 1047);
  t.equal(await errno(Buffer.of(0x12)), 1047, 'no binary log');
  t.equal(await errno(Buffer.of(COMMAND.execute, 1)), 1835);
  t.equal(await errno(Buffer.of(COMMAND.execute, 9, 0, 0, 0, 0, 1, 0, 0, 0)), 1243);
  t.equal(await errno(command(COMMAND.query)), 1065);
  await t.rejects(raw.connection.ask(command(COMMAND.ping), 'results', 5), { codes: [1156] });
  const { connection } = await connectRaw(acme);
  await t.rejects(connection.ask(Buffer.alloc(65 << 20, COMMAND.query)), { codes: [1153] });
});

t.test('a client whose backend is lost goes on only if it had nothing there', async (t) => {
  const [plain, stateful, busy] = [await open(t, bolt), await open(t, bolt), await open(t, bolt)];
  await plain.query('SELECT 1');
  await stateful.query('SET @a = 1');
  await busy.query('BEGIN');
  const losses = Promise.all([ended(stateful), ended(busy)]);
  const backends = await query(root, "SELECT id FROM performance_schema.processlist WHERE db = 'app__bolt'");
  await query(root, backends.map(({ id }) => `KILL ${id}`).join(';'));
  t.match(await losses, [{ message: /was lost/ }, { message: /was lost/ }]);
  await until('the backends are gone', async () => (await backendsWith('db', 'app__bolt')) === 0, 15_000);
  t.equal(await one(plain, 'SELECT 1'), 1);
});

t.test('a client that leaves takes its statement with it, and a slow reader gets all its rows', async (t) => {
  const sql = 'SELECT 2 FROM items WHERE SLEEP(600)';
  const { connection } = await connectRaw(acme);
  connection.query(sql).catch(() => {});
  await until('the statement runs', () => backendsWith('info', sql), 20_000);
  connection.destroy();
  await until('the statement has stopped', async () => (await backendsWith('info', sql)) === 0, 20_000);

  const slow = await connectRaw(acme);
  const large = "SELECT REPEAT('x', 100000) FROM items LIMIT 300";
  const reply = slow.query(large);
  slow.connection.pause();
  await until('the server waits', () => backendsWith('info', large), 20_000);
  slow.connection.resume();
  t.equal((await reply).filter(({ kind, bytes }) => kind === 'row' && bytes.length === 100_004).length, 300);
  slow.connection.quit();
});

t.test("a tenant's log has its statements and errors, without secrets", async (t) => {
  await query(bolt, "SELECT 'hunter2' AS password");
  await t.rejects(query(bolt, 'SELECT missing FROM items'));
  const logs = async (filter: string) => (await account.get(`/tenants/bolt/logs?${filter}`)).logs;
  const logged = await until('the error is logged', async () => (await logs('search=missing'))[0], 15_000);
  t.match(logged, { success: false, source: 'proxy' });
  t.match(await logs('search=password'), [{ query: "SELECT '***' AS password" }]);
  t.notMatch(node.output, /hunter2|MaxListeners|unexpectedly/);
});
