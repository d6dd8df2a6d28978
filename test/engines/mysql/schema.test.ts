import t from 'tap';
import { contentsOf, newBlueprint, plainDatabase, values } from './blueprints.js';
import { connect, physicalUrl, query, startNode } from './support.js';

const node = await startNode(t);
const account = await node.signUp();
const USERS = 'CREATE TABLE u (id int AUTO_INCREMENT PRIMARY KEY, role varchar(20))';
const HISTORY = 'CREATE TABLE schema_migrations (version varchar(20) PRIMARY KEY)';
const ROWS = "INSERT INTO u (role) VALUES ('owner'), ('guest')";

t.test('views, routines and triggers work under another name and definer', async (t) => {
  const app = await newBlueprint(node, account);
  const db = `${app.name}_workspace`;
  await app.run(`
    CREATE TABLE ${db}.u (id int AUTO_INCREMENT PRIMARY KEY, role varchar(20) CHECK (role <> 'x'), made timestamp DEFAULT now());
    CREATE TABLE log (user_id int, note text, FOREIGN KEY (user_id) REFERENCES \`${db}\`.\`u\` (id))`);
  const a = await app.tenant('a', ROWS);
  await app.run(`
    CREATE DEFINER = CURRENT_USER() FUNCTION ${db}.total() RETURNS int READS SQL DATA RETURN (SELECT count(*) FROM ${db}.u);
    /*!50001 CREATE ALGORITHM=UNDEFINED */ /*!50013 DEFINER=CURRENT_USER SQL SECURITY DEFINER */
      /*!50001 VIEW owners AS SELECT ${db}.u.id, total() AS n FROM ${db}.u WHERE role = 'owner' */;
    CREATE TRIGGER noted AFTER INSERT ON ${db}.u FOR EACH ROW BEGIN INSERT INTO ${db}.log VALUES (NEW.id, 'a; b'); END;
    ALTER DATABASE ${db} COLLATE utf8mb4_bin`);
  t.notMatch((await app.queued()).join(), RegExp(`${db}|DEFINER ?=`));
  t.match(await app.deploy(), { status: 'completed', completed_tenants: 1 });
  const b = await app.tenant('b', ROWS);
  await query(a.direct, "INSERT INTO u (role) VALUES ('new')");
  t.same(await query(a.direct, 'SELECT * FROM owners'), [{ id: 1, n: 3 }]);
  t.same(await values(a.direct, 'SELECT note FROM log'), ['a; b']);
  t.same(await query(b.direct, 'SELECT * FROM owners'), [{ id: 1, n: 2 }]);
  t.match(await app.drift(), Array(2).fill({ version: '1.2', drifted: false }));
  t.match((await account.get(`${app.path}/schema`)).tables, [
    { name: 'log', columns: [{ name: 'user_id', references: { table: 'u', column: 'id', on_delete: 'no action' } }] },
    {
      name: 'u',
      columns: [{ primary_key: true, auto_increment: true }, { check: /<>/ }, { default: 'CURRENT_TIMESTAMP' }],
    },
  ]);

  await query(a.direct, 'ALTER TABLE u ADD extra int FIRST; DROP TRIGGER noted');
  t.same((await app.drift())[0].differences, ['trigger noted is missing', 'column u.extra is extra']);
});

const MIGRATIONS = [
  "ALTER TABLE u ADD is_admin bool; UPDATE u SET is_admin = (role = 'owner')",
  `CREATE TABLE roles (id int AUTO_INCREMENT PRIMARY KEY, name varchar(20) UNIQUE);
   INSERT INTO roles (name) SELECT DISTINCT role FROM u ORDER BY 1; INSERT INTO roles (name) VALUES ('staff');
   SET @staff = LAST_INSERT_ID(); ALTER TABLE u ADD role_id int, ADD FOREIGN KEY (role_id) REFERENCES roles (id);
   UPDATE u JOIN roles ON name = role SET role_id = roles.id; INSERT INTO u (role, role_id) VALUES ('bot', @staff)`,
  `CREATE TEMPORARY TABLE lengths SELECT id, length(role) AS n FROM u; ALTER TABLE u ADD n int;
   UPDATE u JOIN lengths USING (id) SET u.n = lengths.n; ALTER TABLE u DROP role; CREATE INDEX wide ON u (role_id, n)`,
  `START TRANSACTION; UPDATE u SET n = n * 2; SAVEPOINT s; UPDATE u SET n = 0; ROLLBACK TO s; COMMIT;
   BEGIN; UPDATE u SET n = -1; ROLLBACK; SET autocommit = 0; UPDATE u SET n = n + 1; ALTER TABLE u ADD x int; ROLLBACK;
   SET autocommit = 1`,
  `SET @old = @@sql_mode, sql_mode = 'ANSI,NO_BACKSLASH_ESCAPES', foreign_key_checks = 0, time_zone = '+05:00';
   CREATE TABLE "notes" ("to" int, body text, at timestamp DEFAULT '2020-01-01 00:00:00', FOREIGN KEY ("to") REFERENCES later (id));
   INSERT INTO "notes" ("to", body) VALUES (7, 'a' || 'é😀'); SET sql_mode = @old; CREATE TABLE later (id int PRIMARY KEY)`,
  `SET @ddl = IF((SELECT count(*) FROM information_schema.columns WHERE table_schema = DATABASE() AND column_name = 'y'),
     'DO 1', 'ALTER TABLE u ADD y int'); PREPARE s FROM @ddl; EXECUTE s;
   PREPARE w FROM 'UPDATE u SET y = n + ?'; SET @by = 100; EXECUTE w USING @by`,
  `CREATE PROCEDURE widen() BEGIN ALTER TABLE u ADD z int; UPDATE u SET z = y; END; CALL widen(); DROP PROCEDURE widen;
   CREATE FUNCTION bump() RETURNS int MODIFIES SQL DATA BEGIN UPDATE u SET z = z + 1; RETURN 1; END; SELECT bump()`,
  `BEGIN; ALTER TABLE u RENAME COLUMN x TO w; DELETE FROM u WHERE is_admin IS NULL;
   LOCK TABLES roles WRITE; INSERT INTO roles (name) VALUES (_binary 'locked'); UNLOCK TABLES`,
];

t.test('a tenant with rows ends as a plain database that ran the same SQL migrations', async (t) => {
  const app = await newBlueprint(node, account, `${USERS}; ${HISTORY}`);
  const a = await app.tenant('a', ROWS);
  const plain = await plainDatabase(a.direct, `${USERS}; ${HISTORY}; ${ROWS}`);
  for (const [index, migration] of MIGRATIONS.entries()) {
    const script = `${migration}; INSERT INTO schema_migrations VALUES ('${index}')`;
    await app.run(script);
    await query(plain, script);
  }
  t.match(await app.deploy({ backup: false }), { status: 'completed', completed_tenants: 1 });
  t.strictSame(await contentsOf(a.direct), await contentsOf(plain));
  t.same(await values(a.direct, 'SELECT z FROM u ORDER BY id'), [112, 112]);

  const { bundle } = await account.get(`/blueprints/${app.name}/bundle`);
  const other = await newBlueprint(node, account);
  await account.post(`${other.path}/bundle`, { bundle });
  t.strictSame((await account.get(`/blueprints/${other.name}/bundle`)).bundle, bundle);
  t.strictSame(
    await contentsOf(await physicalUrl(node, other.url)),
    await contentsOf(await physicalUrl(node, app.url)),
  );
  t.strictSame(await contentsOf((await other.tenant()).direct), await contentsOf((await app.tenant('new')).direct));
  t.same(await other.queued(), []);
});

t.test('and so after a random history', async (t) => {
  const seed = Number(process.env.TEST_SEED ?? 7);
  let state = seed;
  const below = (limit: number) => {
    state = (state * 48271) % 2147483647;
    return state % limit;
  };
  const base = `CREATE TABLE t (id int AUTO_INCREMENT PRIMARY KEY, c0 bigint); ${HISTORY}`;
  const rows = 'INSERT INTO t (c0) VALUES (1), (2), (3)';
  const app = await newBlueprint(node, account, base);
  const a = await app.tenant('a', rows);
  const plain = await plainDatabase(a.direct, `${base}; ${rows}`);
  const columns = ['c0'];
  let made = 0;
  const any = () => columns[below(columns.length)];
  const write = () => `UPDATE t SET ${any()} = IFNULL(${any()}, 0) + ${below(99)} WHERE id % 3 <> ${below(3)}`;
  const statements = [
    write,
    write,
    () => `INSERT INTO t (${any()}) VALUES (${1000 + below(99)})`,
    () => `ALTER TABLE t ADD ${columns[columns.push(`c${++made}`) - 1]} bigint DEFAULT ${below(9)}`,
    () => (columns.length > 1 ? `ALTER TABLE t DROP ${columns.splice(below(columns.length), 1)}` : 'DO 1'),
    () => `CREATE INDEX i${++made} ON t (${any()})`,
    () => `SELECT max(${any()}) INTO @top FROM t; UPDATE t SET ${any()} = @top WHERE id = 1`,
    () => `SAVEPOINT s; BEGIN; ${write()}; SAVEPOINT s; ${write()}; ROLLBACK TO SAVEPOINT s`,
    () => `BEGIN; ${write()}; ROLLBACK`,
    () => 'BEGIN',
    () => 'COMMIT',
  ];
  for (let number = 0; number < 15; number++) {
    const body = Array.from({ length: 5 }, () => statements[below(statements.length)]!());
    const script = `${body.join('; ')}; INSERT INTO schema_migrations VALUES ('${number}'); COMMIT`;
    await app.run(script);
    await query(plain, script);
    if (number % 5 < 4) continue;
    const transactions = below(2) ? 'single' : 'as_written';
    t.match(await app.deploy({ transactions, backup: false }), { status: 'completed' });
    t.strictSame(await contentsOf(a.direct), await contentsOf(plain), `seed ${seed}, up to ${number}`);
  }
});

t.test("values from the workspace's own rows reach no tenant unasked", async (t) => {
  const app = await newBlueprint(node, account, `${USERS}; ${HISTORY}; CREATE TABLE seats (user_id int); ${ROWS}`);
  const a = await app.tenant('a', ROWS);
  await app.run(
    `SELECT role FROM u; UPDATE u SET role = 'OWNER' WHERE role = 'owner'; INSERT INTO schema_migrations VALUES ('1')`,
  );
  await app.run(
    `INSERT INTO u (role) VALUES ('bot'); INSERT INTO seats (user_id) VALUES (3); INSERT INTO schema_migrations VALUES ('2')`,
  );
  await app.run("SELECT id FROM u WHERE false; INSERT INTO schema_migrations VALUES ('3')");
  await app.run(`SET sql_mode = 'NO_AUTO_VALUE_ON_ZERO', foreign_key_checks = 0;
    INSERT INTO u VALUES (50, 'dumped'); INSERT INTO schema_migrations VALUES ('4')`);
  t.match(await app.diff(), {
    warnings: [/read u and wrote nothing/],
    data_steps: [
      { statement: /'guest'/, left_out_of: '1.1' },
      { statement: /^UPDATE/, blocks_sealing: true, note: /read u first/ },
      { statement: /'bot'/, kept: true },
      { statement: /seats/, kept: false, note: /read u first/ },
      { statement: /dumped/, kept: false, note: /came with a dump/ },
    ],
  });
  t.has(await app.tryDeploy(), { status: 409, body: { reason: 'undecided_data_steps' } });
  t.match(await app.deploy({ data_steps: 'dismiss' }), { status: 'completed' });
  t.same(await values(a.direct, 'SELECT role FROM u'), ['owner', 'guest', 'bot']);
  t.same(await values(a.direct, 'SELECT * FROM seats'), []);
});

t.test('outside a migration, a backfill waits for a decision and other writes stay', async (t) => {
  const app = await newBlueprint(node, account, USERS);
  const a = await app.tenant('a', ROWS);
  await app.run(`INSERT INTO u (role) VALUES ('test'); ALTER TABLE u ADD up text; SET @end = '!';
    UPDATE u SET up = concat(upper(role), @end)`);
  await t.rejects(app.run("BEGIN; UPDATE u SET up = 'committed by DDL' WHERE id = 2; ALTER TABLE u ADD up int"), {
    errno: 1060,
  });
  await t.rejects(app.run("BEGIN; UPDATE u SET up = 'rolled back'; ALTER TABLE"), { errno: 1064 });
  await t.rejects(app.run('UPDATE u SET up = missing'), { errno: 1054 });
  t.same(await app.queued(), ['ALTER TABLE u ADD up text']);
  t.has(await app.tryDeploy(), { status: 409, body: { reason: 'undecided_data_steps' } });
  const step = (statement: string) => account.call('POST', `${app.path}/diff`, { statement });
  for (const wrong of [
    'DROP TABLE u',
    'COMMIT',
    'DELETE FROM _tenantry_progress',
    'DO 1; TRUNCATE u',
    'UPDATE nowhere SET a = 1',
  ]) {
    t.has(await step(wrong), { status: 400 }, wrong);
  }
  t.has(await step("INSERT INTO u (role) VALUES ('seed'); SELECT * FROM u"), { status: 200 });
  t.match(await app.deploy({ data_steps: 'keep' }), { status: 'completed' });
  t.same(await values(a.direct, 'SELECT IFNULL(up, role) FROM u'), ['OWNER!', 'committed by DDL', 'seed']);
});

t.test('the diff warns of lost data and of locks, and of nothing else', async (t) => {
  const app = await newBlueprint(node, account, `${USERS}; CREATE TABLE old (a int, b decimal(9,2), c enum('x'))`);
  await app.tenant();
  const cases: [string, RegExp[]][] = [
    ['DROP TABLE IF EXISTS never_made', []],
    ['ALTER TABLE u MODIFY role varchar(40) NOT NULL', []],
    ["ALTER TABLE old MODIFY c enum('x','y'), ADD d int, ADD INDEX (a)", []],
    ['ALTER TABLE old CHANGE a a2 bigint', [/Rewrites table old/]],
    ['ALTER TABLE old MODIFY b decimal(9,1)', [/Rewrites/, /May lose data/]],
    ['ALTER TABLE old ADD FOREIGN KEY (d) REFERENCES u (id)', [/blocks writes/]],
    ['ALTER TABLE old DROP COLUMN b', [/Loses data: drops column old.b/, /No data step/]],
    ['DROP TABLE IF EXISTS old', [/Loses data: drops table old/]],
  ];
  await app.run(cases.map(([statement]) => statement).join(';'));
  for (const [index, { statement, warnings }] of (await app.diff()).changes.entries()) {
    t.match([warnings.length, warnings], [cases[index]![1].length, cases[index]![1]], statement);
  }
});

t.test('a pending change is reverted or left out, and one that was not captured stops sealing', async (t) => {
  const app = await newBlueprint(node, account, `${USERS}; CREATE VIEW v AS SELECT id FROM u`);
  const a = await app.tenant();
  const direct = await physicalUrl(node, app.url);
  await query(direct, ROWS);
  const before = await contentsOf(direct);
  await app.run(`ALTER TABLE u CHANGE role part varchar(30) FIRST, ADD n int, COMMENT 'x'; CREATE INDEX by_n ON u (n);
    CREATE OR REPLACE VIEW v AS SELECT 1 AS one; CREATE TABLE local_only (a int)`);
  const [alter, index, view, local] = (await app.diff()).changes;
  const revert = ({ id }: { id: string }) => account.call('POST', `${app.path}/diff/${id}/revert`);
  t.has(await revert(alter), { status: 409, body: { reason: 'later_change_depends' } });
  for (const change of [view, index, alter]) t.has(await revert(change), { status: 200 }, change.statement);
  const { local_only, ...now } = await contentsOf(direct);
  t.strictSame(now, before);
  await account.delete(`${app.path}/diff/${local.id}`);
  await app.run('ALTER TABLE u ADD kept int');
  t.match(await app.deploy(), { status: 'completed', warnings: [/taken off the queue/, /table local_only is extra/] });
  t.same(Object.keys(await contentsOf(a.direct)), ['u', 'v']);

  await query(direct, 'ALTER TABLE u ADD unseen int');
  t.match(await app.tryDeploy(), {
    status: 409,
    body: { reason: 'schema_mismatch', differences: ['column u.unseen is extra'] },
  });
});

t.test("a tool's own tables ship under the tenant's name, and asking for them again queues nothing", async (t) => {
  const create = 'CREATE TABLE IF NOT EXISTS typeorm_metadata (`schema` varchar(99), value float)';
  const app = await newBlueprint(
    node,
    account,
    `${create}; INSERT INTO typeorm_metadata VALUES (DATABASE(), 16777215)`,
  );
  const a = await app.tenant();
  t.same(await query(a.url, 'SELECT `schema` = DATABASE() AS own, value + 0 AS n FROM typeorm_metadata'), [
    { own: 1, n: 16777215 },
  ]);
  t.same(await values(a.url, 'SHOW TABLES'), ['typeorm_metadata']);
  await app.run(create);
  t.same(await app.queued(), []);
});

t.test('parameters, bytes and other character sets arrive as they were sent', async (t) => {
  const app = await newBlueprint(
    node,
    account,
    `CREATE TABLE v (a text, b blob, c json, d double, e datetime(3)); ${HISTORY}`,
  );
  const a = await app.tenant();
  const bytes = Buffer.from([0, 39, 92, 255]);
  const client = await connect(app.url);
  await client.execute('INSERT INTO v VALUES (?, ?, ?, ?, ?)', [
    "it's \\ 😀?",
    bytes,
    '{"k": "\\""}',
    0.1,
    new Date(1234),
  ]);
  await client.query("INSERT INTO schema_migrations VALUES ('1')");
  await client.end();
  const latin = await connect(app.url, { charset: 'latin1' });
  await latin.query("INSERT INTO v (a, b) VALUES ('café', _binary '\0\xfe\\'')");
  await latin.query("ALTER TABLE v COMMENT 'déjà'");
  await latin.query("INSERT INTO schema_migrations VALUES ('2')");
  await latin.end();
  t.match(await app.deploy(), { status: 'completed' });
  t.strictSame(await contentsOf(a.direct), await contentsOf(await physicalUrl(node, app.url)));
  t.same(await values(a.direct, 'SELECT a FROM v'), ["it's \\ 😀?", 'café']);
});
