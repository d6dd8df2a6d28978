/** Follows "Job queues" in docs/engines/postgres.md, and takes its SQL from there. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Logger, run, runMigrations } from 'graphile-worker';
import pg from 'pg';
import PgBoss from 'pg-boss';
import t from 'tap';
import { newBlueprint, values } from '../blueprints/fixtures.js';
import { ROOT } from '../support/programs.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';

const node = await startTenantry(t);
const account = await node.signUp();
const manual = readFileSync(join(ROOT, 'docs/engines/postgres.md'), 'utf8');
const recipe = manual.slice(manual.indexOf('\n## Job queues'));
const [workerSql, bossSql] = [...recipe.matchAll(/```sql\n(.*?)```/gs)].map(([, sql]) => sql);
const trusting = (url: string) => url.replace('localhost', '127.0.0.1').replace('sslmode=require', 'sslmode=no-verify');
const logger = new Logger(() => () => {});

t.test('graphile-worker runs jobs on a tenant', async (t) => {
  const app = await newBlueprint(account, 'CREATE TABLE done (n int)');
  const early = await app.tenant('early');
  await runMigrations({ connectionString: trusting(app.url), logger });
  t.match(JSON.stringify((await app.diff()).changes), /no policy/, 'the diff points at what is missing');
  await app.run(workerSql);
  t.has(await app.deploy({ data_steps: 'keep' }), { status: 'completed' });
  for (const [n, tenant] of [early, await app.tenant('late')].entries()) {
    const pgPool = new pg.Pool({ connectionString: trusting(tenant.url), max: 3 });
    pgPool.on('error', () => {}).on('connect', (client) => client.on('error', () => {}));
    const taskList = {
      note: async (payload, { query }) => void (await query('INSERT INTO done VALUES ($1)', [payload.n])),
    };
    const runner = await run({ pgPool, taskList, logger, noHandleSignals: true });
    await runner.addJob('note', { n }, { queueName: 'serial' });
    await until('the job has run', async () => (await values(tenant.url, 'TABLE done')).length > 0);
    await runner.stop();
    await pgPool.end();
    t.strictSame(await values(tenant.url, 'TABLE done'), [n]);
    t.strictSame(await values(tenant.url, 'SELECT id FROM graphile_worker.jobs'), []);
  }
  t.match(await app.drift(), [{ drifted: false }, { drifted: false }]);
});

t.test('pg-boss runs jobs on a tenant', async (t) => {
  const app = await newBlueprint(account, 'CREATE TABLE done (n int)');
  const early = await app.tenant('early');
  const installer = new PgBoss({ connectionString: trusting(app.url), supervise: false, schedule: false });
  await installer.start();
  await installer.stop({ graceful: false });
  await app.run(bossSql);
  const version = (await app.diff()).data_steps.find(({ statement }) => /INSERT INTO pgboss\.version/.test(statement));
  await account.post(`${app.path}/diff/${version.id}/keep`);
  t.has(await app.deploy(), { status: 'completed' });
  for (const tenant of [early, await app.tenant('late')]) {
    const boss = new PgBoss({ connectionString: trusting(tenant.url), migrate: false, max: 3 });
    const errors: Error[] = [];
    await boss.on('error', (error) => errors.push(error)).start();
    await boss.createQueue('mail');
    const id = await boss.send('mail', { to: tenant.tenant_id });
    const received = await new Promise((resolve) => boss.work('mail', async ([job]) => resolve(job.data)));
    t.strictSame(received, { to: tenant.tenant_id });
    await until('the job is completed', async () => (await boss.getJobById('mail', id!))?.state === 'completed');
    await boss.maintain();
    await boss.stop({ graceful: false });
    t.strictSame(errors, []);
  }
  t.match(await app.drift(), [{ drifted: false }, { drifted: false }]);
});
