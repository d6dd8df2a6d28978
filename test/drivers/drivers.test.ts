import { join } from 'node:path';
import t, { type Test } from 'tap';
import { query } from '../support/postgres.js';
import { type App, Sample, startRig } from './rig.js';
import { checkEverydayUse } from './scenarios.js';

const rig = await startRig(t);
/** More uses than any of these drivers, or the proxy, waits for before it prepares a statement. */
const USES = 12;
const STALE_PLAN = /^error 0A000 .*cached plan must not change result type/;

async function startOnTenant(t: Test, sample: string, command?: string[]) {
  const name = sample.replace('-', '_');
  const workspace = await rig.workspace(name, 'CREATE TABLE notes (id serial PRIMARY KEY, title text NOT NULL)');
  const { url } = await rig.account.tenant(sample, name);
  // Only pg needs to be told of the authority.
  const project = sample === 'pg' ? rig.sample(sample) : new Sample(sample, {});
  const app = project.start(t, url, command);
  await checkEverydayUse(t, rig, app, url);
  const verifying = url.replace('=require', `=verify-full&sslrootcert=${join(rig.node.dataDir, 'ca.pem')}`);
  t.equal(await project.start(t, verifying, command)('titles'), await app('titles'), 'it can check the certificate');
  const id = await app('add', 'watched');
  return {
    app,
    id,
    /** Deploys a new column once the driver has prepared `titles` and the `SELECT *` of each of `commands`. */
    async deployUnder(...commands: string[]) {
      const titles = await repeat(app, 'titles');
      for (const command of commands) t.same(await repeat(app, command, id), ['id|title']);
      await query(workspace.url, 'ALTER TABLE notes ADD done boolean');
      t.has(await rig.account.deploy(name), { status: 'completed' });
      t.same(await repeat(app, 'titles'), titles, 'a prepared statement that names its columns outlives a deployment');
    },
  };
}

/** The distinct answers. */
async function repeat(app: App, ...words: string[]) {
  const answers = new Set<string>();
  for (let use = 0; use < USES; use++) answers.add(await app(...words));
  return [...answers];
}

await t.test('pg', async (t) => {
  const { app, id, deployUnder } = await startOnTenant(t, 'pg');
  const multiples = (sum: number) => [1, 2, 3, 4, 5, 6].map((factor) => factor * sum).join('|');
  t.equal(await app('cursors', '1100'), multiples(500_500), 'pg-cursor reads to the end');
  t.equal(await app('cursors', '200'), multiples(20_100), 'and stops early');

  await deployUnder('columns', 'namedColumns');
  t.same(await repeat(app, 'columns', id), ['id|title|done'], 'an unnamed SELECT * has the new column at once');
  await t.rejects(app('namedColumns', id), STALE_PLAN, 'a named one fails, as on PostgreSQL');
  t.same(await repeat(app, 'namedColumns', id), ['id|title|done'], 'and the pool replaces that connection');
});

await t.test('postgres.js', async (t) => {
  const { app, id, deployUnder } = await startOnTenant(t, 'postgres-js');
  const expected = Array.from({ length: 200 }, (_, n) => (n % 7 ? n : '22012'));
  t.equal(await app('pipeline'), expected.join('|'), 'each pipelined query gets its own result or error');
  t.equal(await app('notify', 'hello'), 'hello', 'LISTEN');

  await deployUnder('columns');
  t.same(await repeat(app, 'columns', id), ['id|title|done'], 'it prepares SELECT * again by itself');
});

await t.test('psycopg', async (t) => {
  const { app, id, deployUnder } = await startOnTenant(t, 'psycopg', ['/usr/bin/python3', '-Xutf8', 'app.py']);
  t.equal(await app('bulk'), '1000', 'a pipeline, COPY and a server-side cursor');

  await deployUnder('columns');
  await t.rejects(app('columns', id), STALE_PLAN, 'a prepared SELECT * fails, as on PostgreSQL');
  t.same(await repeat(app, 'columns', id), ['id|title|done'], 'and works after the rollback');
});

await t.test('JDBC', async (t) => {
  const java = ['java', '-XX:TieredStopAtLevel=1', '-cp', '/usr/share/java/postgresql.jar', 'App.java'];
  const { app, id, deployUnder } = await startOnTenant(t, 'jdbc', java);
  t.equal(await app('bulk'), '1000', 'a batch, and a result fetched in parts');
  await t.rejects(app('timeOut'), /^error 57014 .*user request/, 'setQueryTimeout cancels');

  await deployUnder('columns');
  t.same(await repeat(app, 'columns', id), ['id|title|done'], 'it prepares SELECT * again by itself');
});
