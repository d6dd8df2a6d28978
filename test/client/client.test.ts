import t from 'tap';
import {
  createClient,
  createDataClient,
  sql,
  TenantryError,
  tenantPools,
  waitForDeployment,
} from '../../shared/client/index.js';
import { connect, query } from '../support/postgres.js';
import { borrowTenantry } from '../support/tenantry.js';

const node = await borrowTenantry(t);
const account = await node.signUp();
const shop = await account.workspace('shop', {
  ddl: 'CREATE TABLE item (id bigint PRIMARY KEY, name text, photo bytea)',
});
const [ant] = [
  await account.tenant('ant', 'shop'),
  await account.tenant('bee', 'shop'),
  await account.tenant('cat', 'shop'),
];
const options = { url: node.url, token: account.apiKey };
const client = createClient(options);
const { token } = await account.post(`/projects/${account.projectId}/data-api/tokens`, {
  name: 'test',
  scopes: ['query:read', 'query:write', 'data:export'],
  tenants: ['ant'],
});
const dataOptions = { url: node.url, token, tenant: 'ant', blueprint: 'shop' };
const data = createDataClient(dataOptions);

async function all<Item>(items: AsyncIterable<Item>, into: Item[] = []) {
  for await (const item of items) into.push(item);
  return into;
}

/** Lets the first request reach the server, and loses its reply. */
function losingFirstReply() {
  let sent = 0;
  return async (request: Request) => {
    const response = await fetch(request);
    if (++sent === 1) throw new TypeError('fetch failed');
    return response;
  };
}

t.test('a failure is typed', async (t) => {
  const missing = await client.get('/tenants/{id}', { path: { id: 'no/such?one' } }).catch((error) => error);
  t.type(missing, TenantryError);
  t.match(missing, { code: 'not_found', status: 404, requestId: String });
  const body = { blueprint: 'shop', query: 'SELECT nothing' };
  await t.rejects(client.post('/tenants/{id}/query', { path: { id: 'ant' }, body }), { sqlstate: '42703' });
});

t.test('a list is read page after page', async (t) => {
  const tenants = await all(client.list('/tenants', 'tenants', { query: { limit: 2 } }));
  t.same(tenants.map((tenant) => tenant.tenant_id).sort(), ['ant', 'bee', 'cat']);
});

t.test('a request is sent again only where that is safe', async (t) => {
  const body = { name: 'once', role: 'read' } as const;
  const key = await createClient({ ...options, fetch: losingFirstReply() }).post('/apikeys', { body });
  const { api_keys } = await client.get('/apikeys');
  t.same(
    api_keys.filter(({ key_name }) => key_name === 'once').map(({ id }) => id),
    [key.id],
  );

  const insert = sql`INSERT INTO item (id) SELECT count(*) FROM item`;
  await t.rejects(createDataClient({ ...dataOptions, fetch: losingFirstReply() }).query(insert), { code: 'network' });
  t.same(await query(ant.url, 'DELETE FROM item RETURNING id'), [{ id: '0' }]);
});

t.test('values stay parameters, and arrive whole', async (t) => {
  const [id, name] = [9007199254740993n, "'); DROP TABLE item; --"];
  await data.query(sql`INSERT INTO ${sql.identifier('item')} VALUES (${id}, ${name}, ${new Uint8Array([0, 255])})`);
  const { rows } = await data.query(
    sql`SELECT *, ${Number.NaN}::float8::text AS nan FROM item WHERE ${sql`id = ${id}`}`,
  );
  t.same(rows, [{ id: '9007199254740993', name, photo: '\\x00ff', nan: 'NaN' }]);
  await t.rejects(data.query(sql`SELECT ${undefined}`), /undefined/);
  for (const lost of [new Date('x'), new Set([1]), [undefined], { a: Promise.resolve() }, { a: [1 / 0] }, () => 1]) {
    await t.rejects(data.query(sql`SELECT ${lost}`), TypeError);
  }
  const body = {
    blueprint: 'shop',
    query: 'SELECT $1::text a, $2::jsonb::text b, $3::int8[]::text c, $4::float8[]::text d',
    params: [Number.NaN, { id, at: new Date(0) }, [id], [-1 / 0]],
  };
  const { result } = await client.post('/tenants/{id}/query', { path: { id: 'ant' }, body });
  t.same(result.rows, [
    { a: 'NaN', b: `{"at": "1970-01-01T00:00:00.000Z", "id": ${id}}`, c: `{${id}}`, d: '{-Infinity}' },
  ]);
});

t.test('a request goes where it was meant to, or nowhere', async (t) => {
  const { project_id } = await client.post('/projects', { body: { name: '日本 é' } });
  for (const name of ['..', '.', '']) {
    const deleting = client.delete('/projects/{id}/branches/{name}', { path: { id: project_id, name } });
    await t.rejects(deleting, { code: 'not_found' });
  }
  t.match(await createClient({ ...options, project: '日本 é' }).get('/whoami'), { project_id });
  t.match(await createDataClient({ ...dataOptions, url: `${node.url}/v1/` }).query(sql`SELECT`), { row_count: 1 });
  const secure = createClient({ url: node.url.replace('http:', 'https:'), retries: 0 });
  await t.rejects(secure.get('/regions'), { code: 'network', reason: 'tls', message: /use http:/ });
  t.throws(() => createClient({ url: 'localhost:4060' }), /must be like/);
  const website = createClient({ ...options, fetch: async () => new Response('<!doctype html>') });
  await t.rejects(website.get('/whoami'), { name: 'TenantryError', message: /check the URL/ });
});

t.test('a transaction takes effect whole or not at all', async (t) => {
  const add = (id: number) => sql`INSERT INTO item (id) VALUES (${id}) RETURNING id`;
  await t.rejects(data.transaction([add(1), add(1)]), { code: 'query_failed', sqlstate: '23505' });
  t.match(await data.transaction([add(1), add(2)]), [{ rows: [{ id: '1' }] }, { rows: [{ id: '2' }] }]);
});

t.test('an export streams, and one that fails midway throws', async (t) => {
  const series = sql`generate_series(${1}::int, ${50_000}::int) n`;
  t.equal((await all(data.stream(sql`SELECT n FROM ${series}`))).length, 50_000);
  const before: Record<string, unknown>[] = [];
  await t.rejects(all(data.stream(sql`SELECT n / (n - ${40_000}) AS q FROM ${series}`), before), TenantryError);
  t.ok(
    before.every((row) => 'q' in row),
    'nothing but rows came out',
  );
  const csv = await data.export(sql`SELECT ${'a,b'}::text AS one`, { format: 'csv' });
  t.match(await new Response(csv).text(), /^one\r?\n"a,b"\r?\n$/);
});

t.test('waiting for a deployment ends in its result or its failure', async (t) => {
  const deploy = async () => (await client.post('/deployments', { body: { blueprint_id: 'shop' } })).deployment.job_id;
  await query(shop.url, 'ALTER TABLE item ADD price int');
  t.match(await waitForDeployment(client, await deploy()), { status: 'completed', completed_tenants: 3 });
  await query(shop.url, 'ALTER TABLE item ALTER price SET NOT NULL');
  await t.rejects(waitForDeployment(client, await deploy()), { code: 'job_failed', body: { errors: [/ant/] } });
});

t.test('tenant pools stay within their bound, and none closes while in use', async (t) => {
  let [open, mostOpen] = [0, 0];
  const pools = tenantPools({
    client,
    blueprint: 'shop',
    max: 2,
    open(url) {
      mostOpen = Math.max(mostOpen, ++open);
      const connected = connect(url);
      const end = () => connected.then((one) => one.end()).finally(() => open--);
      return { query: async (text: string) => (await (await connected).query(text)).rows, end };
    },
  });
  const isEmpty = (id: string) => pools.use(id, async (pool) => (await pool.query('TABLE item')).length === 0);
  const ids = ['ant', 'bee', 'cat', 'bee', 'cat', 'ant', 'cat'];
  t.same(
    await Promise.all(ids.map(isEmpty)),
    ids.map((id) => id !== 'ant'),
  );
  t.equal(mostOpen, 2);
  await t.rejects(isEmpty('nobody'), { code: 'not_found' });
  t.equal(await isEmpty('bee'), true);
  await pools.end();
  t.equal(open, 0);
});
