import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { randomHex } from '../../shared/secrets/tokens.js';
import { Vault } from '../../shared/secrets/vault.js';
import { logIn } from '../accounts/people.js';
import { backupsOf, command, NOTES, operate, read, replaceMachine, write } from '../backups/shop.js';
import { mintToken } from '../data-api/tokens.js';
import { connect, query, withParts } from '../support/postgres.js';
import { cleanEnv, NODE_ARGUMENTS } from '../support/programs.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';

let node = await startTenantry(undefined, { env: { TENANTRY_MASTER_KEY: undefined } });
t.teardown(() => node.stop());
const keyInFile = () => readFileSync(join(node.dataDir, 'master.key'), 'utf8').trim();
const [firstKey, thirdKey] = [keyInFile(), randomHex(32)];
const account = await node.signUp();
await account.workspace('shop', { ddl: NOTES });
const acme = await account.tenant('acme', 'shop');
await write(acme.url, 'first');
const session = await logIn(account, account.login);
const token = await mintToken(account, ['query:read'], { tenants: ['acme'] });
await node.operator.post('/backups');
const [oldBackup] = await backupsOf(account, 'acme');

async function sealedValues() {
  const columns = await node.catalog(`SELECT table_name, column_name FROM information_schema.columns
    WHERE table_schema = 'public' AND data_type = 'text'`);
  const selects = columns.map((c) => `SELECT "${c.column_name}" AS value FROM ${c.table_name}`).join(' UNION ALL ');
  return (await node.catalog(`SELECT value FROM (${selects}) everything WHERE value LIKE 'v1.%'`)).map((r) => r.value);
}
const openedBy = (key: string, values: string[]) => values.filter((value) => new Vault(key).tryDecrypt(value)).length;

t.test('under load, with a second node of two workers, no login fails', async (t) => {
  const env = { TENANTRY_DATABASE_URL: node.joinUrl, TENANTRY_MASTER_KEY: firstKey, TENANTRY_WORKERS: '2' };
  const proxy = await startTenantry(t, { mode: 'proxy', env });
  const failures: string[] = [];
  let [rotating, rounds] = [true, 0];
  const repeat = async (step: () => Promise<unknown>) => {
    for (; rotating; rounds++) await step().catch((error) => failures.push(String(error)));
  };
  let made = 0;
  const load = Promise.all([
    repeat(() => query(acme.url, 'SELECT 1')),
    repeat(() => query(withParts(acme.url, { port: String(proxy.proxyPort) }), 'SELECT 1')),
    repeat(() => session.get('/tenants/acme')),
    repeat(async () => {
      const { url } = await account.tenant(`new${made++}`, 'shop');
      await query(withParts(url, { port: String(proxy.proxyPort) }), 'SELECT 1');
    }),
  ]);
  const rotation = await command(node, ['rotate-master-key']);
  const atEnd = rounds;
  await until('clients have come since', () => rounds > atEnd + 20);
  rotating = false;
  await load;
  t.match(rotation, { code: 0, stdout: /opens the catalog no more/ });
  t.same(failures, []);
  t.not(keyInFile(), firstKey);
  for (const key of [firstKey, keyInFile()]) t.notMatch(rotation.stdout + node.output + proxy.output, key);

  const values = await sealedValues();
  t.ok(values.length > 8);
  t.same([openedBy(firstKey, values), openedBy(keyInFile(), values)], [0, values.length]);
  await proxy.stop();
  await t.rejects(proxy.start(), /does not open this catalog.*last rotated to/);
});

t.test('a key that was used before, and a missing one, are refused', async (t) => {
  const again = await command(node, ['rotate-master-key'], { TENANTRY_NEW_MASTER_KEY: firstKey.toUpperCase() });
  t.match(again, { code: 1, stderr: /has been the master key before/ });
  const unnamed = await command(node, ['rotate-master-key'], { TENANTRY_MASTER_KEY: keyInFile() });
  t.match(unnamed, { code: 1, stderr: /set TENANTRY_NEW_MASTER_KEY/ });
});

t.test('after kill -9 midway either key starts a node, and another run finishes', async (t) => {
  const secondKey = keyInFile();
  const blocker = await connect(node.catalogUrl);
  await blocker.query('BEGIN; SELECT FROM certificate_authority FOR UPDATE');
  const keys = { TENANTRY_MASTER_KEY: secondKey, TENANTRY_NEW_MASTER_KEY: thirdKey };
  const env = cleanEnv({ ...node.env, ...keys });
  const rotation = spawn(process.execPath, [...NODE_ARGUMENTS, 'rotate-master-key'], { env, stdio: 'ignore' });
  await until(
    'all but the locked secret are sealed again',
    async () => openedBy(secondKey, await sealedValues()) === 1,
  );
  rotation.kill('SIGKILL');
  await once(rotation, 'exit');
  await blocker.end();
  await node.kill();

  await node.start({ TENANTRY_MASTER_KEY: secondKey });
  t.same(await read(acme.url), ['first']);
  const other = await command(node, ['rotate-master-key'], { TENANTRY_NEW_MASTER_KEY: randomHex(32) });
  t.match(other, { code: 1, stderr: /earlier rotation is unfinished/ });
  await node.stop();
  await node.start({ TENANTRY_MASTER_KEY: thirdKey });
  t.match(await command(node, ['rotate-master-key']), { code: 0, stdout: /under the new key: 1\./ });
  t.equal(openedBy(secondKey, await sealedValues()), 0);
});

t.test('tokens and backups from two keys ago still work', async (t) => {
  t.match(await session.get('/tenants/acme'), { status: 'ready' });
  const headers = { 'x-tenant': 'acme', 'x-blueprint': 'shop' };
  t.equal((await token.query('TABLE notes', [], headers)).status, 200);
  await write(acme.url, 'second');
  t.notOk((await operate(account, 'acme', 'rollback', { storage_path: oldBackup.storage_path })).last_error);
  t.same(await read(acme.url), ['first']);
});

t.test('the newest key alone restores a catalog that was backed up under the first', async (t) => {
  await write(acme.url, 'third');
  await account.post('/tenants/acme/backup');
  node = await replaceMachine(node);
  t.match(await command(node, ['restore']), { code: 0 });
  await node.start();
  t.same(await read(acme.url), ['first', 'third']);
  t.equal(openedBy(firstKey, await sealedValues()), 0);
});
