import t from 'tap';
import { query } from '../support/postgres.js';
import { borrowTenantry } from '../support/tenantry.js';
import { columnsOf, newBlueprint, values } from './fixtures.js';

const node = await borrowTenantry(t);
const account = await node.signUp();
type Blueprint = Awaited<ReturnType<typeof newBlueprint>>;

const newest = async (app: Blueprint) => `${app.path}/diff/${(await app.diff()).changes.at(-1).id}`;

t.test('a backfill is never lost between adding a column and dropping its source', async (t) => {
  const app = await newBlueprint(
    account,
    `CREATE TABLE people (name text); ALTER TABLE people ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
     CREATE POLICY signed_in ON people USING (current_setting('app.signed_in', true) = 'yes')`,
  );
  const signIn = `SET app.signed_in = 'yes';`;
  const tenant = await app.tenant();
  await query(tenant.url, `${signIn} INSERT INTO people VALUES ('Ada')`);
  await app.run('ALTER TABLE people ADD label text', `${signIn} INSERT INTO people VALUES ('test row')`);
  await query(app.url, 'UPDATE people SET label = $1 || name', ['Dr ']);
  await app.run('DELETE FROM people', 'ALTER TABLE people DROP name');

  const { changes, data_steps } = await app.diff();
  const [, backfill, cleaning] = data_steps;
  t.has(backfill, { statement: `UPDATE people SET label = 'Dr ' || name`, before_change: changes[1].id });
  t.match(await app.tryDeploy(), { status: 409, body: { reason: 'undecided_data_steps', error: /UPDATE people/ } });
  await account.post(`${app.path}/diff/${backfill.id}/keep`);
  t.equal((await app.tryDeploy({ dry_run: true })).status, 409);
  await account.delete(`${app.path}/diff/${cleaning.id}`);
  t.strictSame(await app.queued(), [changes[0].statement, backfill.statement, changes[1].statement]);
  t.has(await app.deploy(), { status: 'completed', version: '1.2' });
  t.strictSame(await query(tenant.url, `${signIn} TABLE people`), [{ label: 'Dr Ada' }]);
  t.equal((await account.call('DELETE', `${app.path}/diff/${changes[0].id}`)).status, 404);
  t.equal((await account.call('POST', `${app.path}/diff/${changes[0].id}/revert`)).status, 404);

  await app.run('ALTER TABLE people ADD title text');
  await app.deploy();
  await app.run('UPDATE people SET title = label; CREATE TABLE other (n int)');
  await app.deploy();
  await app.run('DROP TABLE other');
  t.has(await app.deploy(), { status: 'completed' }, 'an earlier write does not stand in the way of an unrelated drop');
  await app.run('ALTER TABLE people DROP label');
  t.equal((await app.tryDeploy()).body.reason, 'undecided_data_steps', 'but it does when its source goes');
  const [{ id }] = (await app.diff()).data_steps;
  await account.post(`${app.path}/diff/${id}/keep`, { statement: 'UPDATE people SET title = upper(label)' });
  await app.deploy();
  t.strictSame(await query(tenant.url, `${signIn} TABLE people`), [{ title: 'DR ADA' }]);
});

t.test('an earlier backfill comes up when its source goes, by whatever name it read it', async (t) => {
  const app = await newBlueprint(account, 'CREATE TABLE target (n int)');
  const cases = [
    [
      'CREATE TABLE aa (old int)',
      'SELECT old FROM aa',
      'ALTER TABLE aa RENAME old TO legacy',
      'ALTER TABLE aa DROP legacy',
    ],
    [
      'CREATE TABLE bb (n int)',
      'TABLE bb',
      'ALTER TABLE bb RENAME TO "B 2"',
      'ALTER TABLE "B 2" RENAME TO b3; DROP TABLE b3',
    ],
    ['CREATE TABLE cc (whole int)', 'SELECT * FROM cc', 'ALTER TABLE cc RENAME TO c2', 'ALTER TABLE c2 DROP whole'],
    ['CREATE TABLE dd (n int); CREATE VIEW vv AS TABLE dd', 'TABLE vv', 'DROP VIEW vv', 'DROP TABLE dd'],
    [
      'CREATE TABLE ee (n int) PARTITION BY LIST (n)',
      'TABLE ee',
      'CREATE TABLE e1 PARTITION OF ee FOR VALUES IN (1)',
      'DROP TABLE e1',
    ],
  ];
  await app.run(...cases.flatMap(([made, read, change]) => [made, `INSERT INTO target ${read}`, change]));
  t.has(await app.deploy(), { status: 'completed' });
  for (const [, read, , drop] of cases) {
    await app.run(drop);
    const { data_steps: steps = [] } = (await app.tryDeploy()).body;
    t.same(
      steps.map(({ statement }) => statement),
      [`INSERT INTO target ${read}`],
      drop,
    );
    await account.delete(`${app.path}/diff/${steps[0].id}`);
  }
});

t.test("a block's write counts although the workspace has no row to reach it", async (t) => {
  const app = await newBlueprint(
    account,
    'CREATE TABLE a (id int, one text, two text, three text, four text, new text)',
  );
  const tenant = await app.tenant();
  await query(tenant.url, "INSERT INTO a VALUES (1, 'kept')");
  const write = 'UPDATE a SET new = r.one WHERE id = r.id';
  const block = (work: string, end = '') =>
    `DO $$ DECLARE r record; BEGIN FOR r IN SELECT * FROM a FOR UPDATE LOOP ${work}; END LOOP; ${end} END $$`;
  await app.run(`${block(write)}; ALTER TABLE a DROP one`);
  const [step] = (await app.tryDeploy()).body.data_steps;
  t.equal(step.statement, block(write));
  await account.post(`${app.path}/diff/${step.id}/keep`);
  await app.deploy();
  t.strictSame(await values(tenant.url, 'SELECT new FROM a'), ['kept']);

  const dynamic = "EXECUTE format('UPDATE a SET new = %L', r.three)";
  await app.run(
    block(write, 'UPDATE a SET id = 0; ALTER TABLE a DROP two;'),
    block(dynamic, 'ALTER TABLE a DROP three;'),
    block("RAISE NOTICE 'update a set'", 'ALTER TABLE a DROP four;'),
  );
  t.strictSame(await app.dataSteps(), ['UPDATE a SET id = 0', write, dynamic]);
});

t.test('a posted data step runs here, on tenants and for new tenants, once each', async (t) => {
  const app = await newBlueprint(
    account,
    'CREATE TABLE plans (name text UNIQUE, parent text REFERENCES plans (name) INITIALLY DEFERRED)',
  );
  const tenant = await app.tenant();
  const post = (statement: string) => account.call('POST', `${app.path}/diff`, { statement });
  t.has((await post(`\uFEFFINSERT INTO plans VALUES ('free', 'free');\r\n`)).body, {
    success: true,
    undeployed_changes: 1,
  });
  for (const bad of ['', 'COMMIT', 'CREATE TABLE x ()', 'DO $$ BEGIN CREATE TABLE x (); END $$', 'SELECT 1 INTO x']) {
    t.equal((await post(bad)).status, 400, bad);
  }
  t.has(await post('UPDATE missing SET n = 1'), { status: 400, body: { sqlstate: '42P01' } });
  await app.run('ALTER TABLE plans ADD price int');
  t.has(await app.diff(), { undeployed_changes: 2 });
  t.strictSame(await app.dataSteps(), []);
  await app.deploy();
  for (const { url } of [app, tenant, await app.tenant('b')]) t.strictSame(await values(url, 'TABLE plans'), ['free']);
});

t.test('the diff warns of lost data, rewrites and long locks, and of nothing else', async (t) => {
  const app = await newBlueprint(
    account,
    'CREATE TABLE a (n int, s text, old int); CREATE SCHEMA s; CREATE TABLE s.b (); CREATE SEQUENCE counter',
  );
  await app.deploy();
  const cases: [string, RegExp?][] = [
    ['ALTER TABLE a DROP old', /^Loses data.*a\.old[^,]*$/],
    ['DROP SCHEMA s CASCADE', /Loses data.*s\.b/],
    ['ALTER TABLE a ALTER n TYPE bigint', /Rewrites table public\.a/],
    ['ALTER TABLE a ADD r float DEFAULT random()', /Rewrites/],
    ['CREATE INDEX ON a (n)', /long lock.*CONCURRENTLY/],
    ['ALTER TABLE a ADD UNIQUE (n)', /long lock/],
    ['ALTER TABLE a ADD CONSTRAINT c CHECK (n > 0)', /NOT VALID/],
    ['ALTER TABLE a ALTER s SET NOT NULL', /long lock/],
    ['ALTER TABLE a ADD needed int NOT NULL', /no default/],
    ['ALTER TABLE a ADD "drop" int NOT NULL DEFAULT 0'],
    ['ALTER TABLE a ADD CHECK (n < 9) NOT VALID'],
    ['CREATE UNIQUE INDEX CONCURRENTLY u ON a (s)'],
    ['ALTER TABLE a ADD UNIQUE USING INDEX u'],
    ['CREATE TABLE fresh (n int)'],
    ['CREATE INDEX ON fresh (n)'],
    ['ALTER TABLE a DROP needed', /No data step is queued between/],
    ['ALTER SEQUENCE counter RESTART WITH 1', /Restarts the sequence/],
    ['CREATE MATERIALIZED VIEW summed AS SELECT 1'],
    ['REFRESH MATERIALIZED VIEW summed'],
  ];
  await app.run(...cases.map(([statement]) => statement));
  const { changes } = await app.diff();
  for (const [index, [statement, warning]] of cases.entries()) {
    t.match(changes[index].warnings.join(), warning ?? /^$/, statement);
  }
});

t.test('sealing proves itself', async (t) => {
  const app = await newBlueprint(account, 'CREATE TABLE a (n int)');
  const tenant = await app.tenant();
  await app.run('ALTER TABLE a ADD debug text');
  await account.delete(await newest(app));
  t.match(await app.deploy(), { version: '1.1', warnings: [/was taken off the queue/] }, 'also with nothing to seal');
  await app.run('CREATE INDEX ON a (debug)');
  t.match(await app.tryDeploy(), { status: 409, body: { reason: 'replay_failed', error: /CREATE INDEX.*"debug"/ } });
  await account.delete(await newest(app));
  await app.run('CREATE TEMP TABLE t AS SELECT 1 AS n; CREATE TABLE from_temp AS TABLE t');
  await account.delete(await newest(app));
  await app.run('ALTER TABLE a ADD m int');
  const deployment = await app.deploy();
  t.equal(deployment.status, 'completed');
  t.match(deployment.warnings.join(), /ADD debug text" was taken off the queue/);
  t.strictSame(await columnsOf(tenant.url, 'a'), ['n', 'm']);
  t.strictSame(await columnsOf(app.url, 'a'), ['n', 'debug', 'm']);

  const superuser = await node.physicalUrl(app.url);
  const unseen = (ddl: string) => query(superuser, `SET session_replication_role = replica; ${ddl}`);
  await unseen('ALTER TABLE a ADD smuggled int');
  t.equal((await app.tryDeploy()).body.reason, 'schema_mismatch', 'also with nothing queued');
  await app.run('CREATE TABLE b ()');
  const refused = await app.tryDeploy();
  t.match(refused, { status: 409, body: { reason: 'schema_mismatch', error: /column public\.a\.smuggled/ } });
  t.strictSame(refused.body.differences, ['column public.a.smuggled is extra']);
  await unseen('ALTER TABLE a DROP smuggled');

  await app.run('INSERT INTO a (n) VALUES (1), (1)');
  await t.rejects(app.run('CREATE UNIQUE INDEX CONCURRENTLY u ON a (n)'));
  await app.run('CREATE UNIQUE INDEX CONCURRENTLY IF NOT EXISTS u ON a (n)');
  t.match((await app.tryDeploy()).body.error, /invalid index public\.u/);
  await app.run('DROP INDEX CONCURRENTLY u');
  t.has(await app.deploy(), { status: 'completed', version: '1.3' });
});

t.test('revert undoes a change in the workspace, or says why not and changes nothing', async (t) => {
  const app = await newBlueprint(
    account,
    `CREATE TABLE a (n int DEFAULT 1 CONSTRAINT positive CHECK (n > 0), s varchar(10), price numeric); INSERT INTO a VALUES (5, 'x', 1.5);
     CREATE INDEX by_s ON a (s); CREATE VIEW v AS SELECT 1 AS one; CREATE TYPE mood AS ENUM ('ok'); CREATE SCHEMA other;
     CREATE FUNCTION f(n int) RETURNS int RETURN n; CREATE POLICY p ON a USING (true); CREATE TABLE doomed ()`,
  );
  await app.deploy();
  const revertible = [
    'CREATE TABLE b (id serial PRIMARY KEY, m mood)',
    'ALTER TABLE a ADD extra int NOT NULL DEFAULT 0 UNIQUE, ALTER n SET DEFAULT 2, ALTER s SET NOT NULL',
    'ALTER TABLE a ALTER n TYPE bigint',
    'ALTER TABLE a DROP CONSTRAINT positive',
    'ALTER TABLE a RENAME TO "A b"',
    'ALTER TABLE a RENAME s TO text',
    'ALTER TABLE a SET SCHEMA other',
    'ALTER FUNCTION f(int) RENAME TO g',
    'ALTER POLICY p ON a RENAME TO q',
    `ALTER TYPE mood RENAME VALUE 'ok' TO 'fine'`,
    'CREATE OR REPLACE FUNCTION f(n int) RETURNS int RETURN n + 1',
    'CREATE EXTENSION citext',
    'DROP INDEX by_s',
    'DROP VIEW v',
    'GRANT SELECT ON a TO PUBLIC',
  ];
  for (const statement of revertible) {
    await app.run(statement);
    const { body } = await account.call('POST', `${await newest(app)}/revert`);
    t.strictSame([body.error, body.undeployed_changes], [undefined, 0], statement);
  }
  t.strictSame(await query(app.url, 'TABLE a'), [{ n: 5, s: 'x', price: '1.5' }]);

  await app.run('CREATE TABLE parent (id int PRIMARY KEY)');
  const parent = await newest(app);
  await app.run('CREATE TABLE child (id int REFERENCES parent)');
  const child = await newest(app);
  t.match(await account.call('POST', `${parent}/revert`), { status: 409, body: { error: /CREATE TABLE child/ } });
  const irreversible = [
    'DROP TABLE doomed',
    'ALTER TABLE a DROP s',
    'ALTER TABLE a ALTER price TYPE int',
    `ALTER TYPE mood ADD VALUE 'sad'`,
  ];
  for (const statement of irreversible) {
    await app.run(statement);
    t.has(
      await account.call('POST', `${await newest(app)}/revert`),
      { status: 409, body: { reason: 'irreversible' } },
      statement,
    );
  }
  await account.post(`${child}/revert`);
  await account.post(`${parent}/revert`);
  t.strictSame(await app.queued(), irreversible);
  t.strictSame((await app.deploy()).warnings, [], 'the workspace is as if they were never made');
});
