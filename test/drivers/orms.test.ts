import t from 'tap';
import { startRig } from './rig.js';
import { checkMigrations, checkSynchronizing, ddlRefusal } from './scenarios.js';

const rig = await startRig(t);
const { account } = rig;

await t.test('Drizzle', async (t) => {
  const sample = rig.sample('drizzle');
  const { app } = await checkMigrations(t, rig, {
    sample,
    async migrateFirst(url) {
      await sample.run(url, 'drizzle-kit generate');
      await sample.run(url, 'drizzle-kit migrate');
    },
    async migrateSecond(url) {
      await sample.run(url, 'drizzle-kit generate --custom --name byline');
      sample.add('add-byline.sql', 'drizzle/0001_byline.sql');
      await sample.run(url, 'drizzle-kit migrate');
    },
    isUpToDate: async (url) => (await sample.start(t, url)('pending')) === '0',
  });
  await t.rejects(app('migrate'), ddlRefusal('drizzle'), 'migrate() always sends DDL');
});

await t.test('Knex', async (t) => {
  const sample = rig.sample('knex');
  const { app, workspace, tenant } = await checkMigrations(t, rig, {
    sample,
    migrateFirst: (url) => sample.run(url, 'knex migrate:latest'),
    migrateSecond(url) {
      sample.add('migrations/2-byline.js');
      return sample.run(url, 'knex migrate:latest');
    },
    isUpToDate: async (url) => (await sample.run(url, 'knex migrate:list')).includes('No Pending Migration'),
  });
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
  const { app } = await checkMigrations(t, rig, {
    sample,
    migrateFirst: (url) => sample.run(url, 'typeorm migration:run -d data-source.js'),
    migrateSecond(url) {
      sample.add('migrations/2-byline.js');
      return sample.run(url, 'typeorm migration:run -d data-source.js');
    },
    async isUpToDate(url) {
      const output = await sample.run(url, 'typeorm migration:show -d data-source.js');
      return output.includes('[X]') && !output.includes('[ ]');
    },
  });
  t.match(await app('label'), /^[0-9a-f-]{36}$/, 'the extension that it installed in the workspace is on the tenant');
  t.match(await app('startWith', '{}'), /uuid-ossp/, 'it only warns when CREATE EXTENSION is refused');
  t.equal(await app('startWith', '{"installExtensions": false, "migrationsRun": true}'), '', 'a quiet start');
  await checkSynchronizing(t, rig, sample, 'startWith', '{"synchronize": true}');
});

await t.test('Sequelize', async (t) => {
  const sample = rig.sample('sequelize');
  const { app, workspace } = await checkMigrations(t, rig, {
    sample,
    migrateFirst: (url) => sample.run(url, 'sequelize-cli db:migrate'),
    migrateSecond(url) {
      sample.add('migrations/2-byline.cjs');
      return sample.run(url, 'sequelize-cli db:migrate');
    },
    async isUpToDate(url) {
      const output = await sample.run(url, 'sequelize-cli db:migrate:status');
      return /^up /m.test(output) && !/^down /m.test(output);
    },
  });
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
