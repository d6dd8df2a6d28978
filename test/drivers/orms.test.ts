import t from 'tap';
import { ddlRefusal, startRig } from './rig.js';
import { checkMigrations, checkSynchronizing } from './scenarios.js';
import * as tools from './tools.js';

const rig = await startRig(t);
const { account } = rig;

await t.test('Drizzle', async (t) => {
  const sample = rig.sample('drizzle');
  const { app } = await checkMigrations(t, rig, tools.drizzle(t, sample));
  await t.rejects(app('migrate'), ddlRefusal('drizzle'), 'migrate() always sends DDL');
});

await t.test('Knex', async (t) => {
  const sample = rig.sample('knex');
  const { app, workspace, tenant } = await checkMigrations(t, rig, tools.knex(sample));
  t.equal(await app('migrate'), '', 'migrate.latest() at start-up finds its lock table, and nothing to do');

  await sample.run(workspace.url, 'knex migrate:rollback');
  t.has(await account.deploy('knex'), { status: 'completed', completed_tenants: 2 }, 'a rollback deploys too');
  const pending = await sample.try(tenant.url, 'knex migrate:latest');
  t.match(pending, { code: 1, output: /DDL not allowed on tenant databases/ }, 'a pending migration is refused');
  await sample.run(workspace.url, 'knex migrate:latest');
  await account.deploy('knex');
  t.equal(await app('migrate'), '', 'until it is deployed');
});

await t.test('TypeORM', async (t) => {
  const sample = rig.sample('typeorm');
  const { app } = await checkMigrations(t, rig, tools.typeorm(sample));
  t.match(await app('label'), /^[0-9a-f-]{36}$/, 'the extension that it installed in the workspace is on the tenant');
  t.match(await app('startWith', '{}'), /uuid-ossp/, 'it only warns when CREATE EXTENSION is refused');
  t.equal(await app('startWith', '{"installExtensions": false, "migrationsRun": true}'), '', 'a quiet start');
  await checkSynchronizing(t, rig, sample, 'startWith', '{"synchronize": true}');
});

await t.test('Sequelize', async (t) => {
  const sample = rig.sample('sequelize');
  const { app, workspace } = await checkMigrations(t, rig, tools.sequelize(sample));
  await checkSynchronizing(t, rig, sample, 'sync');
  await t.rejects(app('sync', '{"alter": true}'), ddlRefusal('sequelize'), 'with alter it always sends DDL');

  const developer = sample.start(t, workspace.url);
  t.equal(await developer('foreignKeys', 'comments'), '', "it looks for foreign keys under the URL's database name");
  await developer('learnDatabaseName');
  t.equal(await developer('foreignKeys', 'comments'), 'note_id', 'until it is given the physical one');

  await t.rejects(
    app('findOrCreate', 'new'),
    /42501 DDL not allowed.*allow_temp_objects/,
    'findOrCreate makes a function',
  );
  t.equal(await app('findCreateFind', 'other'), 'true', 'findCreateFind does not');
  await account.post('/workspaces/sequelize/settings', { allow_temp_objects: true });
  await account.deploy('sequelize');
  t.equal(await app('findOrCreate', 'new'), 'true', 'with allow_temp_objects, findOrCreate creates');
  t.equal(await app('findOrCreate', 'new'), 'false', 'and finds');
});
