import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { outcome } from '../accounts/people.js';
import { cliUser } from '../cli/user.js';
import { query } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { leftovers, pauseAt } from '../tenants/faults.js';
import { backupsOf, NOTES, verify, write } from './shop.js';

const node = await startTenantry(t, { env: { TENANTRY_SWEEP_EVERY_MS: '1000' } });
const account = await node.signUp();
const shop = await account.workspace('shop', { ddl: NOTES });
const ids = ['acme', 'beta'];
for (const id of ids) await write((await account.tenant(id, 'shop')).url, 'first');
const user = cliUser({
  TENANTRY_URL: node.url,
  TENANTRY_API_KEY: account.apiKey,
  TENANTRY_OPERATOR_TOKEN: node.env.TENANTRY_OPERATOR_TOKEN,
});

const backUp = async (id: string): Promise<string> => (await account.post(`/tenants/${id}/backup`)).paths[0];
const newest = async (id: string) => (await backupsOf(account, id))[0];
const verified = (id: string) => until(`${id} is verified`, async () => (await newest(id)).verified_at);
const failures = async () =>
  /^tenantry_backup_verify_failures\{kind="tenant"\} (\d+)/m.exec(
    (await node.operator.call('GET', '/metrics')).text,
  )?.[1];
const doctor = async () => (await user.attempt('doctor')).stdout;

t.test("each database's first backup is verified by itself, one at a time, and again after a week", async (t) => {
  for (const id of ids) await backUp(id);
  for (const id of ids) await verified(id);
  const [one, two] = await node.catalog('SELECT * FROM backup_verifications ORDER BY started_at');
  t.ok(two.started_at - one.finished_at >= one.finished_at - one.started_at - 2, 'with a rest between');

  for (const id of ids) await backUp(id);
  await node.catalog(`UPDATE backup_verifications SET started_at = started_at - interval '8 days', finished_at = finished_at - interval '8 days'
    WHERE route_id = (SELECT id FROM routes WHERE name = 'shop__acme')`);
  await verified('acme');
  t.has(await newest('beta'), { verified_at: null, verify_error: null });
});

t.test("one tenant's backup is verified after a new version", async (t) => {
  await query(shop.url, 'ALTER TABLE notes ADD tag text');
  await account.deploy('shop');
  for (const id of ids) await backUp(id);
  await verified('acme');
  t.match(await node.catalog('SELECT FROM backup_verifications WHERE version = 2'), { length: 1 });
});

t.test('a failure shows on the tenant, in the metrics and in doctor, until a later backup passes', async (t) => {
  const path = await backUp('beta');
  const file = join(node.dataDir, 'backups', path);
  writeFileSync(file, readFileSync(file).subarray(0, -1));
  t.match(await user.attempt(['tenants', 'verify-backup', 'beta', path]), { code: 1, stderr: /damaged/ });
  t.match(await newest('beta'), { verified_at: null, verify_error: /damaged/ });
  t.match(await account.get('/tenants/beta'), { status: 'ready', verify_error: /damaged/, last_error: /damaged/ });
  t.equal(await failures(), '1');
  t.match(await doctor(), /shop__beta.*damaged/);

  await backUp('beta');
  await verified('beta');
  t.has(await account.get('/tenants/beta'), { verify_error: null, last_error: undefined });
  t.equal(await failures(), '0');
  t.match(await user.json('tenants verify-backup beta'), { status: 'completed', verified_at: /^20/ });
});

t.test('a sound file that cannot be restored fails', async (t) => {
  const { url } = await account.tenant('odd', 'shop');
  await write(url, 'first');
  await query(
    await node.physicalUrl(url, 'agent'),
    `CREATE FUNCTION f(text) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT 1'; CREATE INDEX ON notes (f(body));
     CREATE OR REPLACE FUNCTION f(text) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1::int'`,
  );
  t.match(await verify(account, 'odd', await backUp('odd')), {
    status: 'failed',
    verify_error: /invalid input syntax/,
  });
});

t.test("another tenant's backup is not found", async (t) => {
  for (const storage_path of [(await newest('beta')).storage_path, 'tenants/x', '../..']) {
    t.equal(
      await outcome(account, 'POST', '/tenants/acme/backups/verify', { storage_path }),
      '404 not_found no_such_backup',
    );
  }
});

t.test('it survives a crash, and leaves no database', async (t) => {
  const storage_path = await backUp('acme');
  const pause = await pauseAt(node, { on: 'DELETE ON databases', when: "OLD.kind = 'scratch'" });
  const asked = account.post('/tenants/acme/backups/verify', { storage_path }).catch(() => {});
  await pause.reached();
  await node.kill();
  await Promise.all([asked, pause.release()]);
  await node.start();
  await verified('acme');
  await node.catalog("UPDATE databases SET drop_after = now() WHERE kind = 'scratch' AND drop_after < now() + '20 s'");
  await until('nothing is left', async () => (await leftovers(node)).length === 0);
  t.pass();
});
