import t from 'tap';
import { addingRoutines } from '../../proxy/routing/adding-routines.js';
import { command, NOTES, read, write } from '../backups/shop.js';
import { connect, query } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';

const node = await startTenantry(t, { env: { TENANTRY_SWEEP_EVERY_MS: '500' } });
const account = await node.signUp();
const shop = await account.workspace('shop', { ddl: NOTES });
await account.post('/workspaces/shop/settings', { max_storage_mb: 12 });
const [acme, zeta] = [await account.tenant('acme', 'shop'), await account.tenant('zeta', 'shop')];
const fill = (url: string) =>
  query(
    url,
    "INSERT INTO notes (body) SELECT repeat(md5(n::text), 30) FROM generate_series(1, 7000) n UNION ALL SELECT 'kept'",
  );
const databaseOf = async (id: string) => (await account.get(`/tenants/${id}`)).databases[0];
const isOver = (id: string, over: boolean) =>
  until(`${id} is ${over ? 'over' : 'within'} its cap`, async () => (await databaseOf(id)).over_quota === over);
const cli = (...args: string[]) => command(node, args, { TENANTRY_URL: node.url, TENANTRY_API_KEY: account.apiKey });

t.test('over its cap a tenant takes no new data, and deleting gets it back under', async (t) => {
  await fill(acme.url);
  await isOver('acme', true);
  await until('the proxy knows', () =>
    write(acme.url, 'late').then(
      () => false,
      () => true,
    ),
  );
  await t.rejects(write(acme.url, 'more'), { code: '53100', message: /quota of 12 MB/, hint: /max_storage_mb/ } as any);
  const overHttp = await account.call('POST', '/tenants/acme/query', {
    blueprint: 'shop',
    query: "UPDATE notes SET body = ''",
  });
  t.match(overHttp.text, /quota of 12 MB/);
  await write(zeta.url, 'a neighbour');
  t.match((await node.operator.call('GET', '/metrics')).text, /over_quota\{kind="tenant"\} 1/);
  t.match((await cli('tenants', 'list')).stdout, /acme +ready, but over its storage quota .*\nzeta +ready {2}/);
  const sorted = await account.get('/tenants?sort=size&limit=1');
  const rest = await account.get(`/tenants?sort=size&cursor=${sorted.pagination.cursor}`);
  t.same(
    [...sorted.tenants, ...rest.tenants].map(({ tenant_id }) => tenant_id),
    ['acme', 'zeta'],
  );

  // The last row stays, so a plain VACUUM could give nothing back.
  await query(acme.url, "DELETE FROM notes WHERE body <> 'kept'");
  await isOver('acme', false);
  await until('it takes data again', () => write(acme.url, 'again'));
  t.same(await read(acme.url), ['kept', 'again']);
  const { events } = await account.get(`/projects/${account.projectId}/audit?search=_quota`);
  t.same(
    events.map(({ event }: any) => event),
    ['tenant.within_quota', 'tenant.over_quota'],
  );
});

t.test("a tenant's own settings bind at once, outlast deployments, and can be given back", async (t) => {
  await until('it is measured', async () => (await databaseOf('zeta')).size_bytes);
  const own = { max_storage_mb: 1, allow_temp_objects: true };
  t.match(await account.patch('/tenants/zeta', { settings: own }), {
    settings: own,
    databases: [{ over_quota: true }],
  });
  await t.rejects(write(zeta.url, 'no'), { code: '53100' } as any);
  await account.patch('/tenants/zeta', { settings: { max_storage_mb: 0 } });
  await write(zeta.url, 'yes');

  await query(shop.url, 'ALTER TABLE notes ADD tag text');
  await account.post('/workspaces/shop/settings', { max_storage_mb: 50, pool_size: 7 });
  await account.deploy('shop');
  t.match((await databaseOf('zeta')).settings, { max_storage_mb: 0, pool_size: 7, allow_temp_objects: true });
  t.match((await databaseOf('acme')).settings, { max_storage_mb: 50, allow_temp_objects: false });
  await query(zeta.url, 'CREATE TEMP TABLE scrap (id int)');

  const { stdout } = await cli('tenants', 'settings', 'zeta', 'max_storage_mb=null', 'allow_temp_objects=null');
  t.match(stdout, /max_storage_mb +50 +blueprint/);
  t.same((await account.get('/tenants/zeta')).settings, {});
  await t.rejects(query(await node.physicalUrl(zeta.url, 'write'), 'CREATE TEMP TABLE scrap (id int)'), /permission/);
  for (const [settings, error] of [
    [{ max_storage: 1 }, /no setting max_storage;/],
    [{ max_storage_mb: -1 }, /max_storage_mb/],
    [{ max_keys: 1 }, /means nothing to PostgreSQL/],
  ] as const)
    t.match(await account.call('PATCH', '/tenants/zeta', { settings }), { status: 400, text: error });
});

t.test("a tenant's own cap binds the sum of its databases, and a blueprint's binds each", async (t) => {
  await account.workspace('ledger', { ddl: NOTES });
  await account.post('/workspaces/ledger/settings', { max_storage_mb: 12 });
  await account.post('/tenants', { tenant_id: 'both', databases: [{ blueprint: 'shop' }, { blueprint: 'ledger' }] });
  await until('both are measured', async () =>
    (await account.get('/tenants/both')).databases.every(({ size_bytes }: any) => size_bytes),
  );
  const overAt = async (max_storage_mb: number | null) =>
    (await account.patch('/tenants/both', { settings: { max_storage_mb } })).databases.map(
      ({ over_quota }: any) => over_quota,
    );
  t.same(await overAt(12), [true, true]);
  t.same(await overAt(null), [false, false]);
  t.same(await overAt(24), [false, false]);
});

t.test(
  'over its cap a function that writes is refused on both ports, and one that reads or deletes runs',
  async (t) => {
    const ddl = `${NOTES};
    CREATE FUNCTION "Jot"() RETURNS int LANGUAGE sql SECURITY DEFINER AS $$INSERT INTO notes (body) VALUES ('') RETURNING id$$;
    CREATE FUNCTION jot_twice() RETURNS int LANGUAGE plpgsql AS $$BEGIN RETURN public."Jot"() + "Jot"(); END$$;
    CREATE FUNCTION oldest() RETURNS int LANGUAGE sql AS 'SELECT id FROM notes ORDER BY id LIMIT 1 FOR UPDATE';
    CREATE FUNCTION forget(int) RETURNS int LANGUAGE sql AS 'DELETE FROM notes WHERE id = $1 RETURNING id'`;
    await account.workspace('diary', { ddl });
    for (const port of ['url', 'directUrl'] as const) {
      const id = port.toLowerCase();
      const client = await connect((await account.tenant(id, 'diary'))[port]);
      t.teardown(() => client.end());
      await client.query('SELECT jot_twice(); PREPARE jot AS SELECT "Jot"()');
      await until('it is measured', async () => (await databaseOf(id)).size_bytes);
      await account.patch(`/tenants/${id}`, { settings: { max_storage_mb: 1 } });
      t.same((await client.query('SELECT forget(oldest())')).rows, [{ forget: 1 }]);
      for (const call of ['SELECT "Jot"()', 'SELECT * FROM public.JOT_TWICE()', 'EXECUTE jot'])
        await t.rejects(client.query(call), { code: '53100', message: /\(\), which writes, is refused/ } as any, call);
      await t.rejects(client.query('DELETE FROM notes WHERE id = "Jot"() + $1', [1]), { code: '53100' } as any);
      t.same((await client.query("SELECT id FROM notes WHERE body <> 'jot_twice()'")).rows, [{ id: 2 }]);
      await account.patch(`/tenants/${id}`, { settings: { max_storage_mb: null } });
      t.same((await client.query('EXECUTE jot')).rows, [{ Jot: 3 }]);
    }
  },
);

t.test('the room of a few large rows, of a rollback and of large objects is won back too', async (t) => {
  const large = "(SELECT string_agg(md5(n::text), '') FROM generate_series(1, 100000) n)";
  const waste = {
    rows: `INSERT INTO notes (body) SELECT ${large} FROM generate_series(1, 2); DELETE FROM notes WHERE length(body) > 9`,
    undone: `BEGIN; INSERT INTO notes (body) SELECT ${large} FROM generate_series(1, 2); ROLLBACK`,
    objects: `SELECT lo_unlink(lo_from_bytea(0, ${large}::bytea)) FROM generate_series(1, 2)`,
  };
  const cases = Object.entries(waste).map(async ([id, sql]) => {
    const { url } = await account.tenant(id, 'shop');
    await query(url, "INSERT INTO notes (body) SELECT 'small' FROM generate_series(1, 200)");
    // What is written last keeps a plain VACUUM from cutting the files short.
    const last = "(SELECT string_agg(md5(n::text), '') FROM generate_series(1, 300) n)";
    await query(url, `${sql}; INSERT INTO notes (body) VALUES (${last}); SELECT lo_from_bytea(0, ${last}::bytea)`);
    const told = async (event: string) =>
      (await account.get(`/projects/${account.projectId}/audit?search=${event}`)).events.some(
        ({ details }: any) => details.tenant_id === id,
      );
    await account.patch(`/tenants/${id}`, { settings: { max_storage_mb: 12 } });
    await until(`${id} has been over its cap, and is within it`, () => told('within_quota'));
    t.equal((await read(url)).length, 201, id);
  });
  await Promise.all(cases);
});

t.test("a routine's text tells whether it adds data", async (t) => {
  const adds = (code: string) => addingRoutines([{ name: 'f', code, calls: [] }]).has('f');
  for (const code of [
    'insert\ninto t default values',
    'INSERT LOW_PRIORITY IGNORE INTO t SET a = 1',
    'INSERT `t` (a) VALUES (1)',
    'REPLACE t SELECT 1',
    'MERGE INTO t USING s ON true WHEN MATCHED THEN DO NOTHING',
    'UPDATE ONLY s.t AS a\nSET b = 1',
    "EXECUTE format('UPDATE %I SET a = 1', name)",
    String.raw`EXECUTE E'-- add\ninsert\tinto t default values'`,
    'CREATE TABLE copy AS TABLE t',
    "SELECT lo_from_bytea(0, 'a')",
  ])
    t.ok(adds(code), code);
  for (const code of [
    "SELECT replace(a, 'b', 'c'), INSERT(a, 1, 2, 'x') INTO v FROM t",
    'FOR r IN SELECT 1 FROM t FOR NO KEY UPDATE LOOP SET LOCAL a.b = 1; END LOOP',
    'SELECT last_update, last_insert_id() INTO a, b FROM t; SET c = 1',
    'DELETE FROM t; TRUNCATE u',
  ])
    t.notOk(adds(code), code);
});

t.test('usage is kept by the day, also for a tenant that is gone', async (t) => {
  const gone = await account.tenant('gone', 'shop');
  for (let count = 0; count < 3; count++) await query(gone.url, 'SELECT pg_sleep(0.4)');
  const usageOf = async (range = '') =>
    (await account.get(`/usage${range}`)).usage.find((row: any) => row.tenant_id === 'gone');
  await until('it is counted', async () => (await usageOf()).queries === 3);
  await until(
    'its size is kept',
    async () =>
      (await node.catalog("SELECT FROM tenant_usage WHERE tenant_name = 'gone' AND storage_bytes > 0")).length,
  );
  const { tenants } = await account.get('/tenants?sort=load');
  t.same(
    tenants.map(({ load }: any) => load),
    tenants.map(({ load }: any) => load).sort((a: number, b: number) => b - a),
  );
  t.ok(tenants.find(({ tenant_id }: any) => tenant_id === 'gone').load >= 1.2);
  await account.delete('/tenants/gone?hard=true');
  const { query_seconds, storage_bytes } = await usageOf();
  t.ok(query_seconds >= 1.2 && storage_bytes > 5e6);

  const moveTo = (day: string) => node.catalog(`UPDATE tenant_usage SET day = ${day} WHERE tenant_name = 'gone'`);
  await moveTo("date_trunc('month', now() AT TIME ZONE 'UTC')::date - 1");
  const [{ day }] = await node.catalog("SELECT day::text FROM tenant_usage WHERE tenant_name = 'gone'");
  t.notOk(await usageOf());
  const csv = `tenant_id,queries,query_seconds,storage_bytes\ngone,3,${query_seconds},${storage_bytes}\n`;
  t.equal((await account.call('GET', `/usage?to=${day}&format=CSV`)).text, csv);
  t.equal((await cli('usage', day.slice(0, 7), '--csv')).stdout, csv);
  t.same((await (await node.signUp()).get(`/usage?from=${day}`)).usage, [], 'another project sees none of it');
  t.match(await account.call('GET', `/usage?from=2999-01-01`), { status: 400, text: /must not lie after/ });
  await moveTo('current_date - 402');
  await until('it is forgotten', async () => !(await usageOf('?from=2000-01-01')));
});
