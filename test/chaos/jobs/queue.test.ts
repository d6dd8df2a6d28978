import { fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import t from 'tap';
import { query, startPostgres, withParts } from '../../support/postgres.js';
import { cleanEnv } from '../../support/programs.js';
import { atExit } from '../../support/scratch.js';
import { until } from '../../support/wait.js';

const server = await startPostgres();
const catalog = (text, values?) => query(withParts(server.url, { pathname: 'tenantry_catalog' }), text, values);
const steps = (label) => catalog('SELECT step, node FROM steps WHERE label = $1 ORDER BY id', [label]);
const idle = () =>
  until('the queue is empty', async () => (await catalog('SELECT FROM graphile_worker.jobs')).length === 0);
const ticksOn = (label, node) => until(`${node} runs ${label}`, async () => (await steps(label)).at(-1)?.node === node);
const finish = (label) => catalog("INSERT INTO steps (label, step) VALUES ($1, 'finish')", [label]).then(idle);
/** The nodes that ran a job, in order, with repeats folded. */
const turns = async (label) =>
  (await steps(label)).flatMap(({ node }) => node ?? []).filter((node, n, all) => node !== all[n - 1]);

async function startNode(name: string, settings = {}) {
  const env = cleanEnv({
    ...settings,
    TENANTRY_DATABASE_URL: server.url,
    TENANTRY_MASTER_KEY: '0'.repeat(64),
    TENANTRY_LOG_LEVEL: 'silent',
  });
  const child = fork(join(import.meta.dirname, 'worker.ts'), [name], { env, execArgv: ['--import=tsx'] });
  atExit(() => child.kill('SIGKILL'));
  await once(child, 'message');
  return {
    signal: (signal) => child.kill(signal),
    end: (signal) => child.kill(signal) && once(child, 'exit'),
    enqueue: (job, label, more = {}) => child.send({ job, label, ...more }) && once(child, 'message'),
  };
}

const a = await startNode('a');

t.test('a job exists only if its transaction commits', async (t) => {
  await a.enqueue('quick', 'rolled back', { rollBack: true });
  await a.enqueue('quick', 'committed');
  await idle();
  t.same(await steps('rolled back'), []);
  t.same(await steps('committed'), [{ step: 'ran', node: 'a' }]);
});

t.test('a failing job is tried again, then given up with its reason', async (t) => {
  await a.enqueue('failing', 'passing');
  await a.enqueue('failing', 'permanent');
  await idle();
  const names = async (label) => (await steps(label)).map(({ step }) => step);
  t.same(await names('passing'), ['ran', 'ran', 'gave up: broken']);
  t.same(await names('permanent'), ['ran', 'gave up: hopeless']);
});

t.test('a job passes from node to node, and never runs on two', async (t) => {
  await a.enqueue('ticking', 'relay', { options: { key: 'relay' } });
  await a.enqueue('quick', 'only b', { options: { homeId: 'b' } });
  await ticksOn('relay', 'a');

  const b = await startNode('b');
  await b.enqueue('ticking', 'relay', { options: { key: 'relay' } });
  await ticksOn('only b', 'b');
  await a.end('SIGKILL');
  await ticksOn('relay', 'b');

  const c = await startNode('c', { TENANTRY_JOB_LEASE_SECONDS: '5' });
  await b.end('SIGTERM');
  await ticksOn('relay', 'c');

  const d = await startNode('d');
  c.signal('SIGSTOP');
  await ticksOn('relay', 'd');
  c.signal('SIGCONT');
  await d.enqueue('quick', 'thawed', { options: { homeId: 'c' } });
  await ticksOn('thawed', 'c');
  await c.end('SIGTERM');
  t.same(await turns('relay'), ['a', 'b', 'c', 'd']);

  await server.stop('immediate');
  await server.start();
  const before = (await steps('relay')).length;
  await until('the job goes on after the catalog is back', async () => (await steps('relay')).length > before + 1);
  await finish('relay');
  t.equal((await steps('relay')).at(-1).step, 'done');
  await d.end('SIGTERM');
  t.same(await catalog('SELECT FROM graphile_worker.jobs'), []);
});
