import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { backupsOf } from '../backups/shop.js';
import { columnsOf } from '../blueprints/fixtures.js';
import { cliUser } from '../cli/user.js';
import { newFleet } from '../deployments/fleet.js';
import { query } from '../support/postgres.js';
import { cleanEnv, ROOT, run, TENANTRY } from '../support/programs.js';
import { atExit } from '../support/scratch.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';

const node = await startTenantry(t);
const account = await node.signUp();
const settings = { TENANTRY_URL: node.url, TENANTRY_API_KEY: account.apiKey, TZ: 'Asia/Kolkata' };
const { attempt, home } = cliUser(settings);
const env = { ...settings, XDG_CONFIG_HOME: home };
const tenantry = `"${process.execPath}" "${TENANTRY}"`;

t.test('at a terminal, deploy ships only what it has shown', async (t) => {
  const app = await newFleet(account);
  await app.run('ALTER TABLE t ADD paid bool', 'UPDATE t SET paid = amount > 0');
  const inTerminal = 'import pty, sys; pty.spawn(["sh", "-c", sys.argv[1]])';
  const child = spawn('/usr/bin/python3', ['-c', inTerminal, `${tenantry} deploy ${app.name} --data-steps keep`], {
    env: cleanEnv(env),
  });
  atExit(() => child.kill('SIGKILL'));
  let screen = '';
  child.stdout.setEncoding('utf8').on('data', (text) => (screen += text));
  await until('it asks', () => screen.includes('[y/N]'));
  t.match(screen, /ADD paid bool.*UPDATE t SET paid/s);

  await app.run('ALTER TABLE t DROP note');
  screen = '';
  child.stdin.write('y\n');
  await until('it asks again', () =>
    /changed since you reviewed.*DROP note.*Loses data.*It loses data.*\[y\/N\]/s.test(screen),
  );
  t.strictSame(await columnsOf(app.a.url, 't'), ['amount', 'note']);
  child.stdin.write('y\n');
  await once(child, 'close');
  t.match(screen, /is on 2 of 2 tenants.*deployments undo/);
  t.strictSame(await query(app.a.url, 'TABLE t'), [{ amount: 5, paid: true }]);

  const [{ storage_path }] = await backupsOf(account, app.a.tenant_id);
  t.match(await attempt(['tenants', 'rollback', app.a.tenant_id, storage_path]), {
    code: 2,
    stderr: /All writes to \w+ since .*\+05:30 will be lost.*UPDATE t SET paid.*DROP note.*--keep-version.*--yes/s,
  });
  await app.run('ALTER TABLE t ADD seen bool');
  t.match(await attempt(`deploy ${app.name} --expected-digest stale`), { code: 5, stderr: /ADD seen.*has changed/s });
  t.match(await attempt(`deploy ${app.name} --version 1.1`), { code: 0, stdout: 'is on 0 of 2 tenants; 2 skipped' });
});

t.test("the manual's recipe for a deployment that went wrong", async (t) => {
  const manual = readFileSync(join(ROOT, 'docs/deployments.md'), 'utf8');
  const recipe = manual.slice(manual.indexOf('## A deployment went wrong')).split('\n## ')[0];
  const [forOne, forAll, goOn] = [...recipe.matchAll(/```sh\n(.*?)```/gs)].map(([, block]) => block);
  const shop = await account.workspace('shop', { ddl: 'CREATE TABLE orders (amount int, note text)' });
  const tenants = [await account.tenant('acme', 'shop'), await account.tenant('zeta', 'shop')];
  for (const { url } of tenants) await query(url, "INSERT INTO orders VALUES (5, 'five')");
  await account.post('/workspaces/shop/diff', { statement: 'UPDATE orders SET amount = 0' });
  await query(shop.url, 'ALTER TABLE orders DROP note');
  await account.deploy('shop', { tenant_ids: ['zeta'] });
  const { job_id } = await account.deploy('shop');
  async function follow(block: string) {
    const result = await run('bash', ['-ec', `tenantry() { ${tenantry} --yes "$@"; }\n${block}`], {
      env: { ...env, JOB: job_id },
    });
    t.equal(result.code, 0, block, result);
    return result;
  }
  const orders = () => Promise.all(tenants.map(async ({ url }) => (await query(url, 'TABLE orders'))[0]));
  const asItWas = { amount: 5, note: 'five' };

  t.match(await follow(forOne), { stderr: /tenant "acme" since its backup.*will be lost/, stdout: /Held.*acme/ });
  t.strictSame(await orders(), [asItWas, { amount: 0 }]);
  await query(tenants[0].url, "UPDATE orders SET note = 'newer'");
  t.match(await follow(forAll), { stdout: /rolled back: 1 of 1.*1\.2 is withdrawn/ });
  t.strictSame(await orders(), [{ ...asItWas, note: 'newer' }, asItWas]);

  await query(shop.url, 'ALTER TABLE orders ADD note text');
  for (const { id } of (await account.get('/workspaces/shop/diff')).changes)
    await account.delete(`/workspaces/shop/diff/${id}`);
  await query(shop.url, 'ALTER TABLE orders ADD paid bool');
  await follow(goOn);
  t.match((await account.get('/blueprints/shop/drift')).tenants, Array(2).fill({ version: '1.3', drifted: false }));
  t.strictSame((await orders())[1], { ...asItWas, paid: null });
  t.match(
    await attempt(['deployments', 'undo', job_id, '--yes']),
    { code: 5, stderr: /any more/ },
    'it cannot strike twice',
  );
  t.match(await attempt('blueprints withdraw shop 1.3 --yes'), { code: 0, stdout: /went back: 2/ });
});
