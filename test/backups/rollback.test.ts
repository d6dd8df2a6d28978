import { createHash } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { mint } from '../accounts/people.js';
import { connect, query } from '../support/postgres.js';
import { pgProgram, run } from '../support/programs.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import {
  backupsOf,
  blockedOn,
  lockNotes,
  NOTES,
  noSpareDatabases,
  operate,
  read,
  storedFiles,
  verify,
  write,
} from './shop.js';

const node = await startTenantry(t);
const account = await node.signUp();
const shop = await account.workspace('shop', { ddl: NOTES });
await account.workspace('crm', { ddl: NOTES });

const backUp = async (id: string): Promise<string> => (await account.post(`/tenants/${id}/backup`)).paths[0];
const rollBack = (id: string, storage_path: string) => operate(account, id, 'rollback', { storage_path });
const fileOf = (path: string) => join(node.dataDir, 'backups', path);
const filesOf = (path: string) => storedFiles(node).filter((key) => key.startsWith(path.split('/', 2).join('/')));

t.test('a backup is listed and encrypted when the reply arrives, and a rollback leaves no database over', async (t) => {
  const { url } = await account.tenant('acme', 'shop');
  await write(url, 'confidential');
  const reply = await account.post('/tenants/acme/backup');
  t.match(reply, { http_status: 200, type: 'manual', status: 'completed', timestamp: String, paths: { length: 1 } });
  const [storage_path] = reply.paths;
  const stored = readFileSync(fileOf(storage_path));
  const sha256 = createHash('sha256').update(stored).digest('hex');
  const listed = { type: 'manual', storage_path, size_bytes: stored.length, sha256, version: '1.1' };
  t.match(await backupsOf(account, 'acme'), [{ ...listed, created_at: reply.timestamp }]);
  t.notMatch(stored.toString('latin1'), /PGDMP|notes/);

  t.equal((await rollBack('acme', storage_path)).last_error, undefined);
  const dump = await run(pgProgram('pg_dump'), [url]);
  t.match(dump, { code: 0, stdout: /confidential/ }, 'plain pg_dump works through the proxy');
  await noSpareDatabases(node);
});

t.test('every write acknowledged before the swap is in the backup of what was replaced', async (t) => {
  const { url } = await account.tenant('busy', 'shop');
  const path = await backUp('busy');
  const client = await connect(url);
  const acknowledged: string[] = [];
  const writing = (async () => {
    for (let n = 0; ; n++) {
      await client.query('INSERT INTO notes (body) VALUES ($1)', [n]);
      acknowledged.push(String(n));
    }
  })().catch(() => {});
  await until('some rows are written', () => acknowledged.length > 20);
  await rollBack('busy', path);
  await client.end();
  await writing;
  t.same(await read(url), []);
  await rollBack('busy', (await backupsOf(account, 'busy', 'pre_rollback'))[0].storage_path);
  t.same((await read(url)).slice(0, acknowledged.length), acknowledged);
});

t.test('a tenant with several databases is backed up and rolled back as a whole', async (t) => {
  const created = await account.post('/tenants', {
    tenant_id: 'both',
    databases: [{ blueprint: 'shop' }, { blueprint: 'crm' }],
  });
  const urls: string[] = created.databases.map((database: any) => database.connection.connection_string);
  for (const url of urls) await write(url, url);
  const { paths } = await account.post('/tenants/both/backup');
  const first = await account.get('/tenants/both/backups?limit=1');
  const second = await account.get(`/tenants/both/backups?cursor=${first.pagination.cursor}`);
  t.same(
    [...first.backups, ...second.backups].map((backup) => backup.storage_path),
    paths,
  );
  for (const url of urls) await write(url, 'later');
  await rollBack('both', paths[1]);
  for (const url of urls) t.same(await read(url), [url]);
});

t.test('rows behind forced row-level security, and all else that a schema may hold, come back', async (t) => {
  await account.workspace('rich', {
    ddl: `CREATE EXTENSION citext;
      CREATE TYPE mood AS ENUM ('low', 'high');
      CREATE TABLE secrets (id int GENERATED ALWAYS AS IDENTITY, person citext, mood mood, twice int GENERATED ALWAYS AS (id * 2) STORED);
      ALTER TABLE secrets ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
      CREATE POLICY own ON secrets USING (person = current_setting('app.person', true)::citext);
      CREATE UNLOGGED TABLE cache (value text);
      CREATE TABLE events (day date) PARTITION BY RANGE (day);
      CREATE TABLE other_events PARTITION OF events DEFAULT`,
  });
  const { url } = await account.tenant('guarded', 'rich');
  const as = (person: string, text: string) => query(url, `SET app.person = '${person}'; ${text}`);
  const add = (person: string) =>
    as(person, `INSERT INTO secrets (person, mood) VALUES ('${person}', 'high') RETURNING id`);
  for (const person of ['Ann', 'Bo']) await add(person);
  await query(
    url,
    "INSERT INTO cache VALUES ('é'); INSERT INTO events VALUES ('2030-01-01'); SELECT lo_from_bytea(77, 'large')",
  );
  const path = await backUp('guarded');
  await query(url, 'TRUNCATE secrets, cache, events; SELECT lo_unlink(77)');
  t.equal((await rollBack('guarded', path)).last_error, undefined);
  t.same(await as('bo', 'TABLE secrets'), [{ id: 2, person: 'Bo', mood: 'high', twice: 4 }]);
  t.same(await as('nobody', 'TABLE secrets'), []);
  t.same(await add('Cy'), [{ id: 3 }]);
  const rest = "SELECT value, day::text, encode(lo_get(77), 'escape') AS large FROM cache, events";
  t.same(await query(url, rest), [{ value: 'é', day: '2030-01-01', large: 'large' }]);
  await t.rejects(query(await node.physicalUrl(url, 'admin'), 'DROP TABLE cache'), { code: '42501' });
});

t.test('a materialized view that comes back empty is named by the verification and by the rollback', async (t) => {
  await account.workspace('ratios', {
    ddl: `${NOTES}; CREATE MATERIALIZED VIEW ratio AS SELECT 1 / (1 - count(*)) AS n FROM notes`,
  });
  const { url } = await account.tenant('viewer', 'ratios');
  await write(url, 'one');
  const path = await backUp('viewer');
  const empty = 'Materialized view public.ratio is empty, since its refresh failed: division by zero.';
  t.has(await verify(account, 'viewer', path), { status: 'failed', verify_error: empty });
  await write(url, 'two');
  t.equal((await rollBack('viewer', path)).last_error, `The rollback is complete. ${empty}`);
  t.same(await read(url), ['one']);
});

t.test('a backup belongs to the tenant, not to its name', async (t) => {
  await account.tenant('reborn', 'shop');
  const storage_path = await backUp('reborn');
  const refused = { status: 404, body: { code: 'not_found' } };
  for (const path of [storage_path, `../backups/${storage_path}`]) {
    t.match(await account.call('POST', '/tenants/acme/rollback', { storage_path: path }), refused);
  }
  t.match(await (await node.signUp()).call('GET', '/tenants/reborn/backups'), refused);
  const scoped = (await mint(account, 'admin', 'tenant', { scope_values: ['acme'] })).api;
  t.equal((await scoped.call('POST', '/tenants/reborn/rollback', { storage_path })).body.code, 'scope_denied');

  await account.delete('/tenants/reborn?hard=true');
  t.same(filesOf(storage_path), [], 'a hard delete leaves no file');
  await account.tenant('reborn', 'shop');
  t.same(await backupsOf(account, 'reborn'), []);
  t.match(await account.call('POST', '/tenants/reborn/rollback', { storage_path }), refused);
});

t.test('a damaged backup harms nothing', async (t) => {
  const { url } = await account.tenant('damaged', 'shop');
  const path = await backUp('damaged');
  await write(url, 'live');
  const good = readFileSync(fileOf(path));
  const others = readFileSync(fileOf((await backupsOf(account, 'acme'))[0].storage_path));
  for (const bytes of [good.subarray(0, -1), others]) {
    writeFileSync(fileOf(path), bytes);
    t.match((await rollBack('damaged', path)).last_error, /rollback failed, and nothing was changed: .*damaged/);
    t.same(await read(url), ['live']);
  }
  await noSpareDatabases(node);
});

t.test('a rollback brings an older schema up, or fails whole if the old rows reject it', async (t) => {
  const { url } = await account.tenant('older', 'shop');
  await write(url, 'kept');
  const fitting = await backUp('older');
  await write(url, 'forbidden');
  const unfitting = await backUp('older');
  await query(url, "DELETE FROM notes WHERE body = 'forbidden'");
  await query(shop.url, "ALTER TABLE notes ADD tag text DEFAULT 'new', ADD CHECK (body <> 'forbidden')");
  t.equal((await account.deploy('shop')).status, 'completed');
  await write(url, 'later');
  t.match((await rollBack('older', unfitting)).last_error, /reject a later version.*check constraint.*keep_version/);
  t.same(await read(url), ['kept', 'later']);
  t.match(await rollBack('older', fitting), { databases: [{ version: '1.2' }] });
  t.same(await query(url, 'SELECT body, tag FROM notes'), [{ body: 'kept', tag: 'new' }]);
});

t.test('a dump that fails is reported, lists nothing and prunes nothing', async (t) => {
  const { url } = await account.tenant('failing', 'shop');
  const good = await backUp('failing');
  const [owner, files] = [good.split('/')[1], filesOf(good)];
  const failed = { status: 503, body: { error: /The backup failed: pg_dump failed/ } };

  const { physical, release } = await lockNotes(node, url);
  const midway = account.call('POST', '/tenants/failing/backup');
  for (let tries = 0; tries < 2; tries++) {
    const pid = await blockedOn(physical);
    for (const [method, action] of [
      ['POST', 'backup'],
      ['POST', 'rollback'],
      ['PATCH', 'isolation'],
    ]) {
      const body = { storage_path: good, blueprint: 'shop', isolation_level: 2 };
      t.match(await account.call(method, `/tenants/failing/${action}`, body), { status: 409, text: /being backed up/ });
    }
    await query(physical, 'SELECT pg_terminate_backend($1, 30000)', [pid]);
  }
  t.match(await midway, failed);
  await release();

  const agent = `${new URL(physical).pathname.slice(1)}_agent`;
  await query(physical, `ALTER ROLE ${agent} NOLOGIN`);
  const atConnect = await account.call('POST', '/tenants/failing/backup');
  t.match(atConnect, failed);
  t.notMatch(atConnect.body.error, '127.0.0.1');
  t.match((await account.get('/tenants/failing')).last_error, /The backup failed/);
  t.same(filesOf(good), files);

  // Retention sees the old backup of another tenant go, and this one's stay.
  const expired = (await backupsOf(account, 'older')).at(-1).storage_path;
  await node.catalog(
    "UPDATE backups SET taken_at = taken_at - interval '90 days' WHERE owner_id = $1 AND status = 'completed' OR files->0->>'key' = $2",
    [owner, expired],
  );
  await until(
    'the old backup is pruned',
    async () => (await backupsOf(account, 'older')).at(-1).storage_path !== expired,
  );
  t.match(await backupsOf(account, 'failing'), { length: 1, 0: { storage_path: good } });

  await query(physical, `ALTER ROLE ${agent} LOGIN`);
  await backUp('failing');
  await until('the error is cleared', async () => !(await account.get('/tenants/failing')).last_error);
  await until('the pruned files are gone', () => !storedFiles(node).includes(expired));
});

t.test('a daily backup is taken when one is due, and the age shows in the metrics', async (t) => {
  const age = async () =>
    Number(
      /^tenantry_backup_age_seconds\{.*kind="tenant".*\} (.+)$/m.exec(
        (await node.operator.call('GET', '/metrics')).text,
      )?.[1],
    );
  const { url } = await account.tenant('daily', 'shop');
  const dailies = async () => (await node.catalog("SELECT FROM backups WHERE type = 'daily'")).length;
  const before = await dailies();
  const { release } = await lockNotes(node, url);
  await node.catalog("UPDATE routes SET created_at = now() - interval '25 hours' WHERE name = 'shop__daily'");
  t.ok((await age()) >= 25 * 3600);
  await release();
  t.match(await until('it is listed', async () => (await backupsOf(account, 'daily'))[0]), { type: 'daily' });
  t.ok((await age()) < 3600);
  t.equal(await dailies(), before + 1, 'and only for that tenant');
});

t.test("the plan limits a project's manual backups", async (t) => {
  const limited = await node.signUp();
  await node.operator.post('/plans', { name: 'two', backups_per_hour: 2 });
  await node.operator.ok('PUT', `/projects/${limited.projectId}/plan`, { plan: 'two' });
  await limited.workspace('shop', { ddl: NOTES });
  const ids = ['a', 'b', 'c'];
  for (const id of ids) await limited.tenant(id, 'shop');
  const replies = await Promise.all(ids.map((id) => limited.call('POST', `/tenants/${id}/backup`)));
  t.same(replies.map((reply) => reply.status).sort(), [200, 200, 429]);
  const refusal = replies.find((reply) => reply.status === 429)!;
  t.equal(refusal.body.code, 'rate_limited');
  t.ok(Number(refusal.headers.get('retry-after')) > 3000);
  await limited.tenant('dedicated', 'shop', { isolation_level: 2 });
  t.equal((await limited.call('POST', '/tenants/dedicated/backup')).status, 200, 'level 2 is exempt');
});

t.test("the operator's backup is no success while a database is missing from it", async (t) => {
  const physical = await node.physicalUrl((await account.tenant('unreadable', 'crm')).url);
  const agent = `${new URL(physical).pathname.slice(1)}_agent`;
  await query(physical, `ALTER ROLE ${agent} NOLOGIN`);
  const reply = await until('all backups end within one call', async () => {
    const answer = await node.operator.call('POST', '/backups');
    return answer.body.status !== 'running' && answer;
  });
  t.match(reply, { status: 503, body: { failed: 1, error: /status=failed/ } });
  await query(physical, `ALTER ROLE ${agent} LOGIN`);
});

t.test('a full store is reported, and good backups stay', async (t) => {
  const { url } = await account.tenant('full', 'shop');
  const path = await backUp('full');
  await write(url, 'live');
  await node.stop();
  await node.start({ TENANTRY_BACKUP_KEEP_FREE_MB: '1000000000000' });
  t.match(await account.call('POST', '/tenants/full/backup'), { status: 503, body: { error: /store is full/ } });
  t.match((await rollBack('full', path)).last_error, /store is full/, 'nothing is replaced that cannot be backed up');
  t.same(await read(url), ['live']);
  t.match(await backupsOf(account, 'full'), { length: 1, 0: { storage_path: path } });
  t.equal(filesOf(path).length, 2);
});
