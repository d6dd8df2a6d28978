/** Servers whose defaults would end or refuse our sessions. They are on PostgreSQL 18, which has every time-out. */
import t from 'tap';
import { backupsOf, operate, verify } from '../backups/shop.js';
import { pgBinOf } from '../support/majors.js';
import { connect, query, startPostgres } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { pauseAt } from '../tenants/faults.js';
import { SUBSCRIBED } from '../tenants/two-regions.js';

const LIMITS = ['transaction', 'idle_session', 'idle_in_transaction_session', 'statement', 'lock'].map(
  (kind) => `${kind}_timeout`,
);

const pgBin = pgBinOf(18);
const [first, second] = await Promise.all([startPostgres({}, { pgBin }), startPostgres({}, { pgBin })]);
const node = await startTenantry(t, { env: { TENANTRY_DATABASE_URL: first.url, TENANTRY_PG_BIN: pgBin } });
await node.operator.post('/servers', { url: second.url, region: 'second', kind: 'shared' });
const account = await node.signUp();
// Each row takes longer to write than any of the limits allows.
await account.workspace('slow', {
  ddl: `CREATE FUNCTION slowly(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(1.1); RETURN n; END';
        CREATE TABLE numbers (n int PRIMARY KEY); CREATE INDEX ON numbers (slowly(n))`,
});
const { url } = await account.tenant('acme', 'slow');

async function run(text: string) {
  const options = [...LIMITS, 'default_transaction_read_only'].map((name) => `-c ${name}=0`).join(' ');
  const client = await connect(await node.physicalUrl(url), { options });
  return (await client.query(text).finally(() => client.end())).rows;
}

await run('INSERT INTO numbers VALUES (1)');
for (const server of [first, second]) {
  for (const name of LIMITS) await query(server.url, `ALTER SYSTEM SET ${name} = '1s'`);
  await query(server.url, "ALTER SYSTEM SET default_transaction_isolation = 'serializable'");
  await query(server.url, 'SELECT pg_reload_conf()');
}
const name = new URL(await node.physicalUrl(url)).pathname.slice(1);
await run(`ALTER DATABASE ${name} SET default_transaction_read_only = on`);

t.test('a backup is verified and rolled back to', async (t) => {
  await account.post('/tenants/acme/backup');
  const [{ storage_path }] = await backupsOf(account, 'acme');
  t.has(await verify(account, 'acme', storage_path), { verify_error: null });
  t.equal((await operate(account, 'acme', 'rollback', { storage_path })).last_error, undefined);
  t.same(await run('TABLE numbers'), [{ n: 1 }]);
});

t.test('a move replicates a slow write', async (t) => {
  const pause = await pauseAt(node, SUBSCRIBED);
  await account.patch('/tenants/acme/isolation', { blueprint: 'slow', isolation_level: 1, region: 'second' });
  await pause.reached();
  await run('INSERT INTO numbers VALUES (2)');
  await pause.release();
  t.has(await account.tenantBecomes('acme', 'ready'), { last_error: undefined, databases: [{ region: 'second' }] });
  t.same(await run('TABLE numbers'), [{ n: 1 }, { n: 2 }]);
  t.notMatch(node.output, /a job failed|jobs paused/);
});
