import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { ended } from '../../blueprints/fixtures.js';
import { cliUser } from '../../cli/user.js';
import { ROOT, run } from '../../support/programs.js';
import { until } from '../../support/wait.js';
import { contentsOf, newBlueprint, plainDatabase, values } from './blueprints.js';
import { connect, physicalUrl, query, startNode } from './support.js';

const node = await startNode(t, { env: { TENANTRY_DEPLOY_PATIENCE_MS: '0' } });
const account = await node.signUp();
const LEDGER = 'CREATE TABLE t (id int PRIMARY KEY, amount int, note varchar(20))';
const ROWS = "INSERT INTO t VALUES (1, 5, 'secret'), (2, 6, 'other')";
const columnsOf = (url: string) => values(url, 'SHOW COLUMNS FROM t');

/** A blueprint at 1.1 with tenants a and b. */
async function newFleet(ddl = LEDGER) {
  const app = await newBlueprint(node, account, ddl);
  const step = (statement: string) => account.post(`${app.path}/diff`, { statement });
  return { ...app, step, a: await app.tenant('a', ROWS), b: await app.tenant('b', ROWS) };
}

/** An open transaction that has run `statement`. */
async function holding(url: string, statement: string) {
  const connection = await connect(url);
  await connection.query('BEGIN');
  await connection.query(statement);
  return connection;
}

const running = (url: string, start: string) =>
  until(`${start} is waiting`, async () => {
    const text = 'SELECT ID FROM information_schema.PROCESSLIST WHERE DB = DATABASE() AND INFO LIKE ?';
    return (await query(url, text, [`${start}%`]))[0]?.ID;
  });

t.test('a tenant that fails stays at its last step, is named, and a retry goes on from there', async (t) => {
  const { a, b, ...app } = await newFleet();
  await query(b.direct, "UPDATE t SET note = 'secret'");
  await app.step('UPDATE t SET amount = amount * 10');
  await app.run(`SET @more = 1; ALTER TABLE t ADD first int; ALTER TABLE t ADD UNIQUE (note); ALTER TABLE t ADD last int;
    UPDATE t SET last = amount + @more`);
  const before = await contentsOf(b.direct);
  const failure = { status: 'failed', completed_tenants: 1, errors: [/-b".*rows are duplicated in \(note\)/] };
  t.match(await app.deploy({ dry_run: true, data_steps: 'keep' }), failure);
  t.strictSame([await contentsOf(b.direct), await columnsOf(a.direct)], [before, ['id', 'amount', 'note']]);

  const job = await app.deploy({ data_steps: 'keep' });
  t.match(job, failure);
  t.match(job.errors, [/; 1.2 is partly applied, as the tenant keeps its first \d steps/]);
  t.notMatch(JSON.stringify(job) + node.output, 'secret');
  t.same(await columnsOf(b.direct), ['id', 'amount', 'note', 'first']);
  t.match((await app.drift())[1], { version: '1.1', differences: [/1.2 is partly applied/, /t.first is extra/] });
  await query(b.direct, "UPDATE t SET note = 'other' WHERE id = 2");
  await account.post(`/deployments/${job.job_id}/retry`);
  t.match(await ended(account, job.job_id), { status: 'completed' });
  t.same(await values(b.direct, 'SELECT last FROM t ORDER BY id'), [51, 61]);
  t.strictSame(await contentsOf(b.direct), await contentsOf(a.direct));
});

t.test('a retry has the last insert id, or fails where an older record lacks it', async (t) => {
  const { a, b, ...app } = await newFleet(`${LEDGER}; CREATE TABLE roles (id bigint AUTO_INCREMENT PRIMARY KEY)`);
  for (const { direct } of [a, b]) await query(direct, "UPDATE t SET note = 'same'; INSERT INTO roles VALUES (41)");
  await app.run(`INSERT INTO roles VALUES (); SET @role = LAST_INSERT_ID(); ALTER TABLE t ADD UNIQUE (note);
    ALTER TABLE t ADD kept int, ADD asked int; UPDATE t SET kept = @role, asked = LAST_INSERT_ID()`);
  t.match(await app.tryDeploy({ data_steps: 'keep' }), { status: 400, body: { error: /an insert that is not kept/ } });
  await account.post(`${app.path}/diff/${(await app.diff()).data_steps[0].id}/keep`);
  const job = await app.deploy({ data_steps: 'keep' });
  t.match(job, { status: 'failed', completed_tenants: 0 });
  for (const { direct } of [a, b]) await query(direct, 'UPDATE t SET note = id');
  await query(b.direct, "UPDATE _tenantry_progress SET progress = JSON_REMOVE(progress, '$.carried')");
  await account.post(`/deployments/${job.job_id}/retry`);
  t.match(await ended(account, job.job_id), { completed_tenants: 1, errors: [/-b".*cannot be had again/] });
  t.same(await query(a.direct, 'SELECT DISTINCT kept, asked FROM t'), [{ kept: 42, asked: 42 }]);
});

t.test('ROW_COUNT() ships only in one step with the statement that it counts', async (t) => {
  const app = await newBlueprint(node, account, `${LEDGER}; CREATE TABLE log (row_count int)`);
  const a = await app.tenant('a', ROWS);
  const script = 'UPDATE t SET amount = 0; INSERT INTO log (row_count) VALUES (ROW_COUNT())';
  await app.run('DELETE FROM t; SET @n = ROW_COUNT(); ALTER TABLE log ADD n int; UPDATE log SET n = @n');
  t.has(await app.tryDeploy({ data_steps: 'keep' }), { status: 400, body: { reason: 'incomplete_data_step' } });
  await account.post(`${app.path}/diff`, { statement: script });
  t.match(await app.deploy({ data_steps: 'dismiss' }), { status: 'completed' });
  t.same(await values(a.direct, 'SELECT row_count FROM log'), [2]);
  t.match(await app.withdraw('1.2', { undo: script }), { status: 400, body: { error: /ROW_COUNT/ } });
});

t.test('a deployment gives up a lock that it cannot get, and clients go on', async (t) => {
  const { a, b, ...app } = await newFleet();
  await app.run('ALTER TABLE t ADD x int');
  const reader = await holding(a.direct, 'SELECT * FROM t');
  const job = await app.deploy();
  t.match(job, { status: 'failed', completed_tenants: 1, errors: [/-a".*Lock wait timeout/] });
  t.same(await values(a.direct, 'SELECT count(*) FROM t'), [2]);
  await reader.end();
  await account.post(`/deployments/${job.job_id}/retry`);
  t.match(await ended(account, job.job_id), { status: 'completed' });
});

t.test('a withdrawn version is undone by its inverse, except where that would lose data', async (t) => {
  const { a, b, ...app } = await newFleet(`${LEDGER}; CREATE VIEW v AS SELECT id FROM t;
    CREATE TRIGGER g BEFORE INSERT ON t FOR EACH ROW SET NEW.amount = abs(NEW.amount)`);
  const c = await app.tenant('c', `${ROWS}; UPDATE t SET amount = 5`);
  const before = [await contentsOf(a.direct), await contentsOf(c.direct)];
  await app.run(`CREATE TABLE kinds (id int PRIMARY KEY); DROP TRIGGER g;
    ALTER TABLE t ADD kind int, ADD flag bool NOT NULL DEFAULT 1, ADD FOREIGN KEY (kind) REFERENCES kinds (id), MODIFY note text;
    ALTER TABLE t ADD UNIQUE (amount), ADD CHECK (amount > 0); RENAME TABLE t TO ledger; ALTER VIEW v AS SELECT id, flag FROM ledger`);
  t.match(await app.deploy(), { status: 'failed', completed_tenants: 2 });
  await query(b.direct, 'UPDATE ledger SET flag = 0 WHERE id = 1');
  const written = await contentsOf(b.direct);
  t.match((await app.withdraw('1.2')).body, {
    reverted: [a.tenant_id, c.tenant_id],
    ahead: [b.tenant_id],
    warnings: [/data would be lost, since column t.flag has values/],
  });
  t.strictSame(
    [await contentsOf(a.direct), await contentsOf(c.direct), await contentsOf(b.direct)],
    [...before, written],
  );
  t.match(await app.drift(), [
    { version: '1.1', drifted: false },
    { version: '1.2' },
    { version: '1.1', drifted: false },
  ]);
  await query(b.direct, 'UPDATE ledger SET flag = 1');
  t.has((await app.withdraw('1.2')).body, { reverted: [b.tenant_id], ahead: { length: 0 } });
  t.strictSame(await contentsOf(b.direct), before[0]);
  t.has(await app.withdraw('1.2'), { status: 409, body: { reason: 'version_withdrawn' } });
});

t.test('an undo that fails, by its text, by rows or by a lock, changes nothing', async (t) => {
  const { a, b, ...app } = await newFleet(`${LEDGER}; CREATE TABLE log (a int); CREATE UNIQUE INDEX once ON t (note)`);
  const c = await app.tenant('c', ROWS);
  const before = await contentsOf(a.direct);
  await app.run('DROP INDEX once ON t; ALTER TABLE log ADD b int');
  await app.step('UPDATE t SET amount = amount * 100');
  await app.deploy();
  const undo = ['ALTER TABLE log DROP b; UPDATE t SET amount = amount / 100', 'CREATE UNIQUE INDEX once ON t (note)'];
  t.has(await app.withdraw('1.2', { undo: undo[0] }), { status: 409, body: { reason: 'schema_mismatch' } });
  t.has(await app.withdraw('1.2', { undo: 'DROP TABLE nowhere' }), { status: 409, body: { reason: 'undo_failed' } });
  t.has(await app.withdraw('1.2', { undo: 'USE mysql' }), { status: 400 });
  await query(b.direct, "UPDATE t SET note = 'same'");
  const reader = await holding(c.direct, 'SELECT * FROM t');
  const ahead = [await contentsOf(b.direct), await contentsOf(c.direct)];
  t.match((await app.withdraw('1.2', { undo })).body, {
    reverted: [a.tenant_id],
    warnings: [/duplicated/, /Lock wait/],
  });
  t.strictSame(
    [await contentsOf(a.direct), await contentsOf(b.direct), await contentsOf(c.direct)],
    [before, ...ahead],
  );
  await reader.end();
  t.match((await app.withdraw('1.2', { undo })).body, { reverted: [c.tenant_id], ahead: [b.tenant_id] });
  t.strictSame(await contentsOf(c.direct), before);
});

t.test('an undo that stops midway is named, and a mended one goes on without repeating a step', async (t) => {
  const { a, b, ...app } = await newFleet();
  const before = await contentsOf(a.direct);
  await app.run('ALTER TABLE t ADD x int');
  await app.step('UPDATE t SET amount = amount * 100');
  await app.deploy();
  // Only a's own database gets duplicates, and so its trial on a copy passes.
  const isA = `DATABASE() = '${new URL(a.direct).pathname.slice(1)}'`;
  const [divide, drop] = [`UPDATE t SET amount = amount / 100, x = IF(${isA}, 1, NULL)`, 'ALTER TABLE t DROP x'];
  t.match((await app.withdraw('1.2', { undo: [divide, 'ALTER TABLE t ADD UNIQUE (x)', drop] })).body, {
    reverted: [b.tenant_id],
    ahead: [a.tenant_id],
    warnings: [/duplicated.*partly undone, by the first step of its way back/],
  });
  t.match((await app.drift())[0], { version: '1.2', drifted: true, differences: [/1.2 is partly undone/] });
  t.match((await app.withdraw('1.2', { undo: [drop, 'UPDATE t SET amount = amount / 100'] })).body, {
    ahead: [a.tenant_id],
    warnings: [/does not begin with the steps/],
  });
  t.match((await app.withdraw('1.2', { undo: [divide, drop] })).body, { reverted: [a.tenant_id] });
  t.strictSame(await contentsOf(a.direct), before);
});

t.test('Knex: migrations ship as on a plain database, and one that loops over rows ships with --run', async (t) => {
  const env = { TENANTRY_URL: node.url, TENANTRY_API_KEY: account.apiKey };
  const { attempt, home } = cliUser(env);
  symlinkSync(join(ROOT, 'node_modules'), join(home, 'node_modules'));
  mkdirSync(join(home, 'migrations'));
  const connection = '{ uri: process.env.DATABASE_URL, ssl: { rejectUnauthorized: false } }';
  writeFileSync(join(home, 'knexfile.js'), `module.exports = { client: 'mysql2', connection: ${connection} };`);
  const migration = (name: string, body: string) =>
    writeFileSync(
      join(home, `migrations/${name}.js`),
      `exports.down = () => {}; exports.up = async (knex) => { ${body} };`,
    );
  const command = 'node node_modules/.bin/knex migrate:latest';
  const migrate = async (url: string) =>
    t.has(await run('sh', ['-c', command], { cwd: home, env: { DATABASE_URL: url } }), { code: 0 });

  const { a, b, ...app } = await newFleet(
    `${LEDGER}; CREATE TABLE log (a int); CREATE TRIGGER g AFTER INSERT ON t FOR EACH ROW INSERT INTO log VALUES (NEW.id)`,
  );
  const plain = await plainDatabase(
    a.direct,
    `${LEDGER}; CREATE TABLE log (a int); INSERT INTO log VALUES (1), (2); ${ROWS}`,
  );
  migration(
    '1-kinds',
    `await knex.schema.createTable('kinds', (table) => { table.increments(); table.string('name').unique(); });
     await knex('kinds').insert([{ name: 'small' }, { name: 'large' }]);
     await knex.schema.alterTable('t', (table) => table.integer('kind').unsigned().references('kinds.id'));
     await knex('t').update({ kind: knex.raw('IF(amount > 5, 2, 1)') });`,
  );
  migration('2-rename', "await knex.schema.alterTable('t', (table) => table.renameColumn('note', 'memo'));");
  migration(
    '3-tidy',
    "await knex.schema.alterTable('t', (table) => table.index(['kind', 'amount'])); await knex('log').where({ a: 1 }).del();",
  );
  for (const url of [app.url, plain]) await migrate(url);
  t.match(await app.deploy(), { status: 'completed', completed_tenants: 2 });
  t.strictSame(await contentsOf(a.direct), await contentsOf(plain));

  migration(
    '4-loop',
    `await knex.schema.alterTable('t', (table) => table.string('code'));
     await knex.raw('CREATE VIEW codes AS SELECT code FROM t');
     await knex('t').insert({ id: 9, amount: 0, memo: "it's" });
     for (const { id, memo } of await knex('t')) await knex('t').where({ id }).update({ code: [...memo].reverse().join('') });`,
  );
  await migrate(app.url);
  t.has(await app.tryDeploy(), { status: 409, body: { reason: 'undecided_data_steps' } });
  t.has(await attempt(['deploy', app.name, '--run', command]), { code: 0 });
  t.same(await values(b.url, 'SELECT * FROM codes'), ['terces', 'rehto', "s'ti"]);
  const fresh = await app.tenant('c');
  t.strictSame(await contentsOf(fresh.direct), await contentsOf(await physicalUrl(node, app.url)));
  t.match(await app.drift(), Array(3).fill({ version: '1.3', drifted: false }));
  await t.rejects(query(a.url, 'ALTER TABLE t ADD x int'), { errno: 1142 });
});

t.test('what the workspace was doing at a kill -9 is settled by its schema, or shown as in doubt', async (t) => {
  const app = await newBlueprint(node, account, `${LEDGER}; CREATE TABLE log (a int); CREATE TABLE other (a int)`);
  const a = await app.tenant();
  const direct = await physicalUrl(node, app.url);
  const reader = await holding(direct, 'SELECT * FROM t, log');
  const open = await holding(app.url, 'UPDATE other SET a = 1');
  const sent = ['ALTER TABLE t ADD ran int', 'ALTER TABLE log ADD lost int'].map((text) =>
    app.run(text).catch(() => {}),
  );
  await running(direct, 'ALTER TABLE t');
  const lost = await running(direct, 'ALTER TABLE log');
  sent.push(app.run('UPDATE t SET amount = 0').catch(() => {}));
  const write = await running(direct, 'UPDATE t');
  node.process.kill('SIGSTOP');
  for (const id of [lost, write]) await query(direct, `KILL ${id}`);
  await reader.end();
  await until('the column is there', () => query(direct, 'SELECT ran FROM t'));
  await node.kill();
  open.destroy();
  await Promise.all(sent);

  await node.start();
  t.match(await app.diff(), {
    changes: { length: 1, 0: { statement: 'ALTER TABLE t ADD ran int' } },
    data_steps: {
      length: 1,
      0: { statement: 'UPDATE t SET amount = 0', blocks_sealing: true, note: /connection was lost/ },
    },
  });
  t.match(await app.deploy({ data_steps: 'dismiss' }), { status: 'completed' });
  t.same(await columnsOf(a.direct), ['id', 'amount', 'note', 'ran']);
});

t.test('after kill -9, each step has run exactly once', async (t) => {
  const { a, b, ...app } = await newFleet(`${LEDGER}; CREATE TABLE log (a int)`);
  const c = await app.tenant('c', ROWS);
  await app.run('ALTER TABLE t ADD x int');
  await app.step('INSERT INTO log VALUES (1); UPDATE t SET amount = amount + 1');
  await app.run('ALTER TABLE t ADD y int');
  await node.stop();
  await node.start({ TENANTRY_DEPLOY_LOCK_TIMEOUT_MS: '300000' });

  // a is cut off between its DDL and the record of it, b before its DDL, and c inside its data step.
  const [readerA, readerB] = [await holding(a.direct, 'SELECT * FROM t'), await holding(b.direct, 'SELECT * FROM t')];
  const readerC = await holding(c.direct, 'SELECT * FROM log FOR UPDATE');
  const { deployment } = await account.post('/deployments', { blueprint_id: app.name });
  await running(a.direct, 'ALTER');
  const recordA = await holding(a.direct, 'SELECT * FROM _tenantry_progress FOR UPDATE');
  await readerA.end();
  await running(c.direct, 'INSERT');
  const recordC = await holding(c.direct, 'SELECT * FROM _tenantry_progress FOR UPDATE');
  await readerC.end();
  const waiting = [
    await running(a.direct, 'UPDATE _t'),
    await running(b.direct, 'ALTER'),
    await running(c.direct, 'UPDATE _t'),
  ];
  await node.kill();
  for (const id of waiting) await query(a.direct, `KILL ${id}`).catch(() => {});
  for (const connection of [recordA, readerB, recordC]) connection.destroy();

  await node.start();
  t.match(await ended(account, deployment.job_id), { status: 'completed', completed_tenants: 3 });
  for (const { direct } of [a, b, c]) {
    t.same(await query(direct, 'SELECT amount, x, y, a FROM t, log WHERE id = 1'), [
      { amount: 6, x: null, y: null, a: 1 },
    ]);
  }
});

// It needs the long limit on lock waits from above: the usual second can pass between two looks.
t.test('a way back that a late write stops midway leaves the tenant as it was', async (t) => {
  const { a, b, ...app } = await newFleet();
  await app.run('CREATE TABLE fresh (n int); CREATE INDEX by_note ON t (note)');
  await app.deploy();
  const record = await holding(a.direct, 'SELECT * FROM _tenantry_progress FOR UPDATE');
  const withdrawing = app.withdraw('1.2');
  await running(a.direct, 'UPDATE _tenantry_progress');
  await query(a.direct, 'INSERT INTO fresh VALUES (1)');
  const before = await contentsOf(a.direct);
  await record.end();
  t.match((await withdrawing).body, { reverted: [b.tenant_id], ahead: [a.tenant_id] });
  t.strictSame(await contentsOf(a.direct), before);
  t.match((await app.drift())[0], { version: '1.2' });
});
