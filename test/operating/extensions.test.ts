/** Untrusted extensions, with pgvector. */
import { dirname } from 'node:path';
import t from 'tap';
import { withCachedInitdb } from '../../scripts/cached-initdb.js';
import { readExtension } from '../../shared/engines/postgres/extensions.js';
import { backupsOf, operate, verify } from '../backups/shop.js';
import { cliUser } from '../cli/user.js';
import { pgBinOf } from '../support/majors.js';
import { connect, query, startPostgres } from '../support/postgres.js';
import { programPath } from '../support/programs.js';
import { startTenantry } from '../support/tenantry.js';

const pgBin = withCachedInitdb(dirname(programPath('pgvector')));
const [node, far, bare] = await Promise.all([
  startTenantry(t, { env: { TENANTRY_PG_BIN: pgBin } }),
  startPostgres({}, { pgBin }),
  startPostgres({}, { pgBin: pgBinOf(18) }),
]);
await node.operator.post('/servers', { url: far.url, region: 'far' });
const lacking = await node.operator.post('/servers', { url: bare.url, region: 'bare' });
const account = await node.signUp();
const workspace = await account.workspace('shop', { ddl: 'CREATE TABLE items (id int PRIMARY KEY)' });
const { url } = await account.tenant('acme', 'shop');
await account.tenant('other', 'shop', { region: 'bare' });

async function restartWith(TENANTRY_EXTENSIONS: string) {
  await node.stop();
  await node.start({ TENANTRY_EXTENSIONS });
}

async function nearest() {
  const search = "SELECT id FROM items ORDER BY embedding <-> '[41.2,0,0]' LIMIT 2";
  const plan = await query(url, `SET enable_seqscan = off; EXPLAIN ${search}`);
  return {
    ids: (await query(url, search)).map(({ id }) => id),
    indexed: JSON.stringify(plan).includes('by_embedding'),
  };
}

t.test('the statement is read in any of its forms, and nothing else passes for it', async (t) => {
  const call = (text: string) => /create_allowed\((.*)\) THEN/.exec(readExtension(text)?.standIn ?? '')?.[1];
  t.equal(call('create /* a */ EXTENSION\r\nVector;'), "'vector', pg_catalog.current_schema(), NULL, false");
  t.equal(
    call(`CREATE EXTENSION IF NOT EXISTS "a-b" WITH CASCADE VERSION '1.0' SCHEMA "My cascade"`),
    "'a-b', 'My cascade', '1.0', true",
  );
  for (const text of [
    'CREATE EXTENSION "a$$b"',
    `CREATE EXTENSION a SCHEMA "x'y"`,
    'CREATE EXTENSION a b',
    'DROP EXTENSION a',
  ])
    t.equal(call(text), undefined, text);
});

t.test('only what the operator allows can be created, also in a workspace from before', async (t) => {
  await t.rejects(query(workspace.url, 'CREATE EXTENSION vector'), { code: '42501', hint: /TENANTRY_EXTENSIONS/ });
  await restartWith(' Vector, earthdistance');
  await t.rejects(query(workspace.url, 'CREATE EXTENSION dblink'), { code: '42501' });
  await t.rejects(query(workspace.url, 'CREATE EXTENSION vector SCHEMA pg_catalog'), /permission denied for schema/);
  const direct = "SELECT _tenantry_extensions.create_allowed('dblink', 'public', NULL, false) AS made";
  t.same(await query(workspace.url, direct), [{ made: false }]);
  await t.rejects(query(url, 'CREATE EXTENSION vector'), /DDL not allowed/);
  const client = await connect(workspace.url);
  await client.query('BEGIN; CREATE EXTENSION vector; ROLLBACK');
  t.equal((await client.query({ name: 'one', text: 'CREATE EXTENSION IF NOT EXISTS vector' })).command, 'CREATE');
  await client.query(
    'ALTER TABLE items ADD embedding vector(3); CREATE INDEX by_embedding ON items USING hnsw (embedding vector_l2_ops)',
  );
  await client.end();
  t.match(JSON.stringify(await account.get('/workspaces/shop/diff')), /"CREATE EXTENSION vector SCHEMA public"/);
  const control = await account.workspace('shadow', {
    mode: 'control',
    ddl: 'SELECT random(); CREATE EXTENSION earthdistance CASCADE',
  });
  await query(control.url, 'DROP EXTENSION earthdistance, cube');
  await account.workspace('imported');
  await account.post('/workspaces/imported/schema', {
    source: 'sql',
    sql: 'CREATE EXTENSION vector; CREATE TABLE t (v vector(2))',
  });
});

t.test('sealing names the servers that lack it', async (t) => {
  const { status, body } = await account.call('POST', '/deployments', { blueprint_id: 'shop' });
  t.match(
    { status, ...body },
    { status: 409, servers: [{ id: lacking.id }], error: /extension "vector" is not available/ },
  );
  await account.delete('/tenants/other?hard=true');
  const deployment = await account.deploy('shop');
  t.match(deployment, { status: 'completed' });
  t.match(deployment.warnings.join(), lacking.id);
});

t.test('vectors and their index go through a new tenant, a backup and a move', async (t) => {
  const found = { ids: [41, 42], indexed: true };
  await query(url, 'INSERT INTO items SELECT n, ARRAY[n, 0, 0] FROM generate_series(1, 200) n');
  t.same(await nearest(), found);
  const fresh = await account.tenant('fresh', 'shop', { region: 'far' });
  await query(fresh.url, "INSERT INTO items VALUES (1, '[1,2,3]')");

  await account.post('/tenants/acme/backup');
  const [{ storage_path }] = await backupsOf(account, 'acme', 'manual');
  t.has(await verify(account, 'acme', storage_path), { status: 'completed' });
  await query(url, 'DELETE FROM items');
  t.equal((await operate(account, 'acme', 'rollback', { storage_path })).last_error, undefined);
  t.same(await nearest(), found);

  await account.patch('/tenants/acme/isolation', { blueprint: 'shop', isolation_level: 1, region: 'far' });
  t.match(await account.tenantBecomes('acme', 'ready'), { last_error: undefined, databases: [{ region: 'far' }] });
  t.same(await nearest(), found);
  t.match((await account.get('/blueprints/shop/drift')).tenants, [{ drifted: false }, { drifted: false }]);
});

t.test('an export with vectors loads into another tenant', async (t) => {
  const user = cliUser({ TENANTRY_URL: node.url, TENANTRY_API_KEY: account.apiKey });
  await user.text('tenants export acme');
  const copy = await account.tenant('copy', 'shop');
  await user.text('tenants load copy shop__acme.dump');
  t.same(await query(copy.url, 'SELECT embedding FROM items WHERE id = 7'), [{ embedding: '[7,0,0]' }]);
});

t.test('a deployment drops it again, and the operator can take the right away', async (t) => {
  await query(workspace.url, 'DROP EXTENSION vector CASCADE');
  t.equal((await account.deploy('shop', { backup: false })).status, 'completed');
  t.same(await query(url, "SELECT FROM pg_extension WHERE extname = 'vector'"), []);
  await restartWith('');
  await t.rejects(query(workspace.url, 'CREATE EXTENSION vector'), { code: '42501' });
  t.same(await query(workspace.url, "SELECT FROM pg_proc WHERE proname = 'create_allowed'"), []);
});
