/** Which writes of a migration reach tenants by themselves. */
import t from 'tap';
import { connect, query, startPostgres } from '../support/postgres.js';
import { pgProgram, run } from '../support/programs.js';
import { borrowTenantry } from '../support/tenantry.js';
import { newBlueprint, values } from './fixtures.js';
import { applied, asOneClient, HISTORY, newTwins, psqlFile } from './twins.js';

const [node, plain] = await Promise.all([borrowTenantry(t), startPostgres()]);
t.teardown(() => plain.stop());
const account = await node.signUp();
const USERS = `${HISTORY}; CREATE TABLE u (id serial PRIMARY KEY, role text, n int NOT NULL DEFAULT 0)`;
const ROWS = "INSERT INTO u (role) VALUES ('owner'), ('guest'), ('owner')";

t.test('a backfill at the end of a migration is kept in its place', async (t) => {
  const { app, tenant } = await newTwins(account, plain.url, USERS, ROWS);
  const backfill = "UPDATE u SET is_admin = (role = 'owner')";
  await asOneClient(app.url, 'BEGIN', 'ALTER TABLE u ADD is_admin bool', backfill, applied(1), 'COMMIT');
  const diff = await app.diff();
  t.match(diff.data_steps, {
    length: 1,
    0: { statement: backfill, kept: true, before_change: null, blocks_sealing: false },
  });
  await account.post(`${app.path}/diff/${diff.data_steps[0].id}/keep`);
  t.strictSame(await app.diff(), diff, 'keeping it again does nothing');

  await asOneClient(app.url, 'UPDATE u SET n = 99', applied(2));
  await account.delete(`${app.path}/diff/${(await app.diff()).data_steps[1].id}`);
  t.has(await app.deploy(), { status: 'completed' });
  t.strictSame(await values(tenant.url, 'SELECT is_admin AND n = 0 FROM u ORDER BY id'), [true, false, true]);
  t.strictSame(await app.dataSteps(), []);
});

t.test('every kind of write arrives, though the workspace has no row for it', async (t) => {
  const twins = await newTwins(account, plain.url, USERS, ROWS);
  const loop = (work: string) => `DECLARE r record; BEGIN FOR r IN SELECT * FROM u LOOP ${work}; END LOOP; END`;
  const script = String.raw`
    CREATE TABLE log (id serial, gone int, what text, at date, twice int GENERATED ALWAYS AS (id * 2) STORED);
    ALTER TABLE log DROP gone;
    COPY log (at, what) FROM STDIN;
2030-01-02	it's "a", (b) \\ c\nd
\N	
\.
    MERGE INTO log USING (SELECT min(role) AS role FROM u) u ON false WHEN NOT MATCHED THEN INSERT (what) VALUES (role);
    WITH changed AS (UPDATE u SET n = n + 1 RETURNING id) INSERT INTO log (what) SELECT id FROM changed ORDER BY id;
    DO $$ ${loop('UPDATE u SET n = n * 10 + r.id WHERE id = r.id')} $$;
    CREATE PROCEDURE p(k int) LANGUAGE plpgsql AS $$ ${loop('UPDATE u SET n = n + k WHERE id = r.id')} $$;
    CREATE FUNCTION f() RETURNS void LANGUAGE plpgsql AS 'BEGIN CALL p(100); END';
    CALL p(1000);
    SELECT f();
    DROP FUNCTION f;
    SELECT setval('u_id_seq', coalesce(max(id), 1) + 50) FROM u;
    ${applied(1)};
    BEGIN;
    UPDATE u SET n = n + 7; SAVEPOINT s; UPDATE u SET n = -1; CALL p(-5); ROLLBACK TO s;
    DELETE FROM u WHERE role = 'guest';
    ${applied(2)};
    COMMIT;
    BEGIN; CALL p(-5); UPDATE u SET n = -1; ROLLBACK;
    DO $$ BEGIN IF NOT EXISTS (SELECT FROM pg_attribute WHERE attname = 'extra') THEN
      ALTER TABLE u ADD extra int; UPDATE u SET extra = n; END IF; END $$;
    CREATE TEMP TABLE map (id int, n int); CREATE INDEX ON map (id);
    INSERT INTO map SELECT id, -id FROM u; DELETE FROM map WHERE id = 1;
    UPDATE u SET extra = map.n FROM map WHERE map.id = u.id;
    ${applied(3)};
    CALL p(1)\; ALTER TABLE u ADD last int\; CALL p(2)\; UPDATE u SET last = n\; CALL p(3);
    SELECT count(*) FROM pg_class, information_schema.tables, schema_migrations;
    RESET ALL; DISCARD ALL;
    UPDATE u SET n = n + 1;
    ${applied(4)};`;
  await twins.migrate((url) => psqlFile(url, script));
  await twins.migrate((url) =>
    asOneClient(
      url,
      ['UPDATE u SET role = $1 WHERE id = ANY($2)', ["o'k", [1]]],
      ['CALL p($1)', [20_000]],
      'BEGIN; CALL p(30); SAVEPOINT s; CALL p(-1)',
      'ROLLBACK TO s; CALL p(40); COMMIT; BEGIN; CALL p(-2)',
      'ROLLBACK',
      ['SELECT setval($1, $2)', ['log_id_seq', 77]],
      ['INSERT INTO schema_migrations VALUES ($1)', ['5']],
    ),
  );
  await twins.migrate(
    (url) => asOneClient(url, 'CALL p(5)', applied(6)),
    twins.app.url.replace(`:${node.proxyPort}`, `:${node.directPort}`),
  );
  const overHttp = `UPDATE u SET n = n * 2; CALL p(4); ${applied(7)}`;
  await account.post(`${twins.app.path}/queries`, { query: 'SELECT * FROM u' });
  await account.post(`${twins.app.path}/queries`, { query: overHttp });
  await query(twins.plain, overHttp);
  const deployment = await twins.app.deploy();
  t.strictSame([deployment.status, deployment.errors, deployment.warnings], ['completed', undefined, []]);
  await twins.check(t);
});

t.test('a write that follows a read never reaches a tenant unasked', async (t) => {
  const app = await newBlueprint(
    account,
    `${USERS}; CREATE VIEW pg_view AS TABLE u; CREATE TABLE knex_migrations_lock (is_locked int); CREATE TABLE typeorm_metadata (n int);
     CREATE FUNCTION total() RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM u'`,
  );
  const tenant = await app.tenant();
  await query(tenant.url, ROWS);
  const reads: Parameters<typeof asOneClient>[1][][] = [
    ['SELECT * FROM u'],
    [['SELECT n FROM public.u WHERE id = $1', [1]]],
    ['TABLE pg_view'],
    ['CREATE TEMP TABLE copied AS TABLE u', 'TABLE pg_temp.copied'],
    ['SELECT total()'],
    ['BEGIN READ ONLY', 'SELECT count(*) FROM u', 'ROLLBACK', 'DISCARD ALL'],
    ['BEGIN; DECLARE c CURSOR FOR SELECT id FROM u; FETCH ALL c; COMMIT'],
    ['PREPARE q AS TABLE u', applied('between'), 'EXECUTE q'],
    ['COPY u TO STDOUT'],
    ['BEGIN', "INSERT INTO u (role) VALUES ('x') RETURNING id", 'ROLLBACK'],
    ['SELECT * FROM u', 'UPDATE knex_migrations_lock SET is_locked = 0', 'DELETE FROM typeorm_metadata'],
  ];
  for (const [index, read] of reads.entries()) {
    await asOneClient(app.url, ...read, `UPDATE u SET n = ${index + 1}`, applied(index));
  }
  await asOneClient(app.url, 'BEGIN', 'TABLE u', `ROLLBACK; UPDATE u SET n = 50; ${applied(50)}`);
  await asOneClient(app.url, `TABLE u; UPDATE u SET n = 51; ${applied(51)}`);
  const refused = await app.tryDeploy();
  t.match(refused, { status: 409, body: { reason: 'undecided_data_steps', error: /read u first.*--run/ } });
  t.equal(refused.body.data_steps.length, reads.length + 2);
  t.strictSame(await app.queued(), ['CREATE TEMP TABLE copied AS TABLE u']);
  t.has(await app.deploy({ data_steps: 'dismiss' }), { status: 'completed' });
  t.strictSame(await values(tenant.url, 'SELECT sum(n)::int FROM u'), [0]);

  const [own, derived, next] = ['own', 'derived', 'next'].map((role) => `INSERT INTO u (role) VALUES ('${role}')`);
  await asOneClient(app.url, `${own} RETURNING id`, derived, applied(60), next, applied(61));
  t.strictSame(await app.queued(), [`${own} RETURNING id`, next], 'each migration starts afresh');
  const { warnings } = await app.deploy();
  t.match(warnings, [/'derived'.* was left out/, /--run/], 'an insert stops nothing, but is named');
  const [step] = (await app.diff()).data_steps;
  t.has(step, { statement: derived, kept: false, left_out_of: '1.3' });
  await account.post(`${app.path}/diff/${step.id}/keep`);
  await app.deploy();
  t.strictSame(await values(tenant.url, 'SELECT role FROM u WHERE id > 3 ORDER BY id'), ['own', 'next', 'derived']);
});

t.test("a migration is one client's, whichever backend it is on", async (t) => {
  const app = await newBlueprint(account, USERS);
  await account.post(`${app.path}/settings`, { pool_size: 1 });
  await app.tenant();
  const [tool, developer] = await Promise.all([connect(app.url), connect(app.url)]);
  await developer.query('TABLE u');
  await tool.query('UPDATE u SET n = 1');
  await developer.query('UPDATE u SET n = 2');
  t.strictSame(await app.queued(), [], 'nothing is kept before the history is written');
  await tool.query(applied(1));
  await tool.query('UPDATE u SET n = 3');
  const { rows } = await tool.query('SELECT name FROM pg_prepared_statements');
  await Promise.all([tool.end(), developer.end()]);
  t.strictSame(rows, []);
  t.strictSame(await app.queued(), ['UPDATE u SET n = 1']);
  t.match((await app.deploy()).warnings, [/n = 2" was left out/, /n = 3" was left out/]);

  const key = await account.post('/apikeys', {
    name: 'app',
    role: 'write',
    scope_type: 'workspace',
    scope_values: [app.name],
  });
  const writer = Object.assign(new URL(app.url), { password: key.proxy_password }).href;
  await asOneClient(writer, 'UPDATE u SET n = 4', applied(2));
  t.strictSame(await app.queued(), [], 'a client that may not change the schema runs no migration');
});

t.test('what a migration may not have meant for tenants, or cannot show, waits for a decision', async (t) => {
  const app = await newBlueprint(account, USERS);
  await app.tenant();
  await asOneClient(app.url, 'UPDATE u SET n = 1', 'TABLE u', applied('loop'));
  const loop = /'loop'.* read u and wrote nothing.*--run/;
  t.match((await app.diff()).warnings, [loop]);
  t.match((await app.deploy()).warnings, [loop]);
  t.strictSame((await app.diff()).warnings, []);

  const unsure = [
    'DELETE FROM u',
    'TRUNCATE u',
    'DO $$ DECLARE k int := (SELECT count(*) FROM u); BEGIN ALTER TABLE u ADD a int; UPDATE u SET a = k; END $$',
    'DO $$ DECLARE r record; BEGIN ALTER TABLE u ADD b int; FOR r IN TABLE u LOOP UPDATE u SET b = r.n; END LOOP; END $$',
    'PREPARE w AS UPDATE u SET n = 5; EXECUTE w',
  ];
  await asOneClient(app.url, ...unsure, applied(1));
  t.strictSame(
    (await app.tryDeploy()).body.data_steps.map(({ statement }) => statement),
    ['DELETE FROM u', 'TRUNCATE u', 'UPDATE u SET a = k', 'UPDATE u SET b = r.n', 'EXECUTE w'],
  );
  t.match(await app.tryDeploy({ data_steps: 'keep' }), { status: 400, body: { reason: 'incomplete_data_step' } });

  await app.run(ROWS, applied('zz'), 'ALTER TABLE u RENAME TO a');
  for (const flags of [[], ['--inserts']]) {
    const copy = await newBlueprint(account);
    await psqlFile(copy.url, (await run(pgProgram('pg_dump'), ['-Ox', ...flags, app.url])).stdout);
    t.strictSame(await values((await copy.tenant()).url, 'TABLE a'), [], `a dump's rows stay behind ${flags}`);
  }
});

t.test('outside a migration, a backfill stops sealing, and any other write is named', async (t) => {
  const { app, tenant } = await newTwins(account, plain.url, USERS, ROWS);
  const inConsole = async (...texts: string[]) => {
    for (const text of texts) await account.post(`${app.path}/queries`, { query: text });
  };
  await inConsole('UPDATE u SET n = 5', 'ALTER TABLE u ADD label text', 'UPDATE u SET label = upper(role)');
  t.equal((await app.tryDeploy()).body.reason, 'undecided_data_steps', 'also behind the last change');
  await inConsole('CREATE INDEX ON u (label)', "INSERT INTO u (label) VALUES ('test row')");
  const { digest, data_steps } = await app.diff();
  t.strictSame(
    data_steps.map(({ blocks_sealing }) => blocks_sealing),
    [false, true, false],
  );
  await app.deploy({ data_steps: 'keep', dry_run: true });
  await inConsole("INSERT INTO u (label) VALUES ('another')");
  t.equal((await app.diff()).digest, digest, 'neither a rehearsal nor a test row changes what was reviewed');
  await inConsole(
    'CREATE TEMP TABLE pick AS SELECT 2 AS id; ALTER TABLE u RENAME TO people; UPDATE people SET label = NULL WHERE id IN (TABLE pick)',
  );
  const stale = await app.tryDeploy({ data_steps: 'keep', expected_digest: digest });
  t.match(stale, { status: 409, body: { reason: 'changed_since_review' } });
  const deployment = await app.deploy({ data_steps: 'keep', expected_digest: (await app.diff()).digest });
  t.match(deployment, { status: 'completed', warnings: [/n = 5" was left out/, /test row/, /another/] });
  t.strictSame(await values(tenant.url, 'SELECT label || n FROM people ORDER BY id'), ['OWNER0', null, 'OWNER0']);
});

t.test('a posted step may commit in batches', async (t) => {
  const app = await newBlueprint(account, `${USERS}; ${ROWS}`);
  const statement = 'DO $$ BEGIN FOR i IN 1..3 LOOP UPDATE u SET n = n + 1 WHERE id = i; COMMIT; END LOOP; END $$';
  await account.post(`${app.path}/diff`, { statement });
  await asOneClient(app.url, statement, applied(1));
  t.strictSame(await values(app.url, 'SELECT n FROM u'), [2, 2, 2]);
  t.strictSame((await app.queued()).slice(2), [statement, statement]);
});

t.test('a client notices nothing of what the proxy tells capture', async (t) => {
  const app = await newBlueprint(account, `${USERS}; CREATE FUNCTION f() RETURNS int LANGUAGE sql AS 'SELECT 1'`);
  const client = await connect(app.url);
  t.teardown(() => client.end());
  const extended = (text: string) => client.query({ text, queryMode: 'extended' } as any);
  for (const send of [(text: string) => client.query(text), extended]) {
    await send('CREATE INDEX CONCURRENTLY ON u (n)');
    await send('DO $$ BEGIN COMMIT; END $$');
    await send('BEGIN');
    await send('SET TRANSACTION ISOLATION LEVEL SERIALIZABLE');
    await t.rejects(send('SELECT f() / 0'), { code: '22012' });
    await t.rejects(send('SELECT f()'), { code: '25P02' });
    await send('ROLLBACK');
    await send('CREATE TEMP TABLE IF NOT EXISTS scratch (n int)');
    await send('BEGIN READ ONLY');
    t.has(await send('INSERT INTO scratch VALUES (f())'), { rowCount: 1 });
    t.strictSame((await send('SELECT f()')).rows, [{ f: 1 }]);
    await send('COMMIT');
    await send('DEALLOCATE ALL');
  }
  const results: any = await client.query('BEGIN; SELECT f(); SAVEPOINT s; COMMIT');
  t.strictSame(
    results.map(({ command }) => command),
    ['BEGIN', 'SELECT', 'SAVEPOINT', 'COMMIT'],
  );
  await client.query(`UPDATE u SET n = 2; ${applied(2)}`);
  t.equal((await app.queued()).at(-1), 'UPDATE u SET n = 2');
});

t.test("a withdrawn version's changes stop sealing until each is decided", async (t) => {
  const app = await newBlueprint(account, USERS);
  await app.tenant();
  const changes = ['ALTER TABLE u ADD a int', 'UPDATE u SET a = 1', 'CREATE TABLE b ()', 'CREATE TABLE c ()'];
  await asOneClient(app.url, ...changes, applied(1));
  await app.deploy();
  await account.post(`/blueprints/${app.name}/versions/1.2/withdraw`);
  const pending = (await app.diff()).changes;
  t.match(
    pending,
    changes.map((statement) => ({ statement, withdrawn: true })),
  );
  const [a, step, b, c] = pending.map(({ id }) => `${app.path}/diff/${id}`);
  await account.post(`${a}/keep`);
  await account.delete(step);
  await account.post(`${b}/revert`);
  t.match((await app.tryDeploy({ data_steps: 'keep' })).body, { reason: 'withdrawn_changes', changes: { length: 1 } });
  await account.post(`${c}/keep`);
  t.strictSame(await app.queued(), [changes[0], changes[3]]);
  t.match(await app.tryDeploy(), { status: 201, body: { deployment: { version: '1.3' } } });
});
