/** What admin/jobs assumes of graphile-worker beyond its manual. Read take-over.ts again before raising its version. */
import { once } from 'node:events';
import { Logger, runMigrations, runOnce } from 'graphile-worker';
import t from 'tap';
import { enqueue } from '../../admin/jobs/job.js';
import { dropEmptyQueues, dropJobsOfOtherHomes } from '../../admin/jobs/take-over.js';
import { openCatalog } from '../../shared/catalog/catalog.js';
import { connect, query, startPostgres } from '../support/postgres.js';

const { url } = await startPostgres();
const queue = { connectionString: url, logger: new Logger(() => () => {}), noHandleSignals: true };
await runMigrations(queue);
const catalog = openCatalog({ connectionString: url });
t.teardown(() => catalog.destroy());

const add = (name: string, homeId?: string) =>
  enqueue(catalog, { name, run: async () => {} }, {}, { key: 'k', homeId });
const column = async (text: string) => (await query(url, text)).flatMap(Object.values);
const tasks = () => column('SELECT task_identifier FROM graphile_worker.jobs ORDER BY 1');

t.test('the queue wakes its workers as forgetRunner does', async (t) => {
  const listener = await connect(url);
  t.teardown(() => listener.end());
  await listener.query('LISTEN "jobs:insert"');
  const heard = once(listener, 'notification', { signal: AbortSignal.timeout(10_000) });
  await add('done');
  t.equal(JSON.parse((await heard)[0].payload).count, 1);
});

t.test('only empty queues are dropped, and the jobs of the others still run', async (t) => {
  await add('waiting');
  await runOnce(queue, { done: async () => {} });
  const queues = () => column('SELECT queue_name FROM graphile_worker._private_job_queues ORDER BY 1');
  t.same(await queues(), ['done:k', 'waiting:k']);
  await dropEmptyQueues.run({ catalog } as any);
  t.same(await queues(), ['waiting:k']);
  await runOnce(queue, { waiting: async () => {} });
  t.same(await tasks(), []);
});

t.test("other nodes' jobs are dropped, even while they run", async (t) => {
  await Promise.all([add('anywhere'), add('ours', 'here'), add('waiting', 'gone'), add('running', 'gone')]);
  let left: unknown;
  await runOnce(queue, {
    'running@gone': async () => {
      await dropJobsOfOtherHomes(catalog, 'here');
      left = await tasks();
    },
  });
  t.same(left, ['anywhere', 'ours@here']);
});
