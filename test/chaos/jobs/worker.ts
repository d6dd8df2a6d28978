/** A node that runs only the queue, with jobs that write down each step. The tests start, kill and freeze it. */
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import { prepareCatalog } from '../../../admin/catalog-server/prepare.js';
import { parseServerUrl } from '../../../admin/engines/postgres/servers/server-url.js';
import '../../../admin/engines/index.js';
import { enqueue, type Job, PermanentFailure } from '../../../admin/jobs/job.js';
import { startJobs } from '../../../admin/jobs/runner.js';
import { readConfig } from '../../../shared/config/config.js';
import { createLog } from '../../../shared/log.js';
import { openRuntime, PROCESS_NAME } from '../../../shared/runtime.js';

// As in a real node: the queue lets a promise go when its connection is cut.
process.on('unhandledRejection', () => {});

const config = readConfig(process.env);
const home = { id: process.argv[2], masterKey: config.masterKey!, operatorToken: '' };
const catalogConnection = await prepareCatalog(config, home, parseServerUrl(config.databaseUrl!));
const runtime = await openRuntime(
  { config, masterKey: home.masterKey, homeId: home.id, catalogConnection },
  await createLog(config),
);
const services: any = {
  ...runtime,
  signal: new AbortController().signal,
  checkpoint() {},
  applicationName: PROCESS_NAME,
};

const note = ({ catalog }, label: string, step: string) =>
  sql`INSERT INTO steps (label, step, node) VALUES (${label}, ${step}, ${home.id})`.execute(catalog);

const jobs: Record<string, Job<string>> = {
  quick: { name: 'quick', run: async (services, label) => void (await note(services, label, 'ran')) },
  failing: {
    name: 'failing',
    tries: 2,
    async run(services, label) {
      await note(services, label, 'ran');
      throw label === 'permanent' ? new PermanentFailure('hopeless') : new Error('broken');
    },
    giveUp: async (services, label, reason) => void (await note(services, label, `gave up: ${reason}`)),
  },
  ticking: {
    name: 'ticking',
    async run(services, label) {
      while (
        !(await sql`SELECT FROM steps WHERE label = ${label} AND step = 'finish'`.execute(services.catalog)).rows[0]
      ) {
        await note(services, label, 'tick');
        await sleep(20);
      }
      await note(services, label, 'done');
    },
  },
};

await sql`CREATE TABLE IF NOT EXISTS steps (id serial, label text, step text, node text)`.execute(runtime.catalog);
const stop = await startJobs(services, Object.values(jobs), []);
process.on('message', async ({ job, label, options, rollBack }: any) => {
  const transaction = await runtime.catalog.startTransaction().execute();
  await enqueue(transaction, jobs[job], label, options);
  await (rollBack ? transaction.rollback() : transaction.commit()).execute();
  process.send!('enqueued');
});
process.send!('ready');
await once(process, 'SIGTERM');
await stop();
process.exit();
