/** Migration histories, run in a workspace and deployed, against the same histories run on plain PostgreSQL. */
import knex, { type Knex } from 'knex';
import t from 'tap';
import { newBlueprint, values } from '../blueprints/fixtures.js';
import { applied, asOneClient, HISTORY, newTwins, psqlFile } from '../blueprints/twins.js';
import { query, startPostgres } from '../support/postgres.js';
import { run } from '../support/programs.js';
import { startTenantry } from '../support/tenantry.js';

const [node, plain] = await Promise.all([startTenantry(t), startPostgres()]);
t.teardown(() => plain.stop());
const account = await node.signUp();
const USERS = 'CREATE TABLE users (id serial PRIMARY KEY, name text)';
const ROWS = "INSERT INTO users (name) VALUES ('Ada Lovelace'), ('Alan Turing'), (NULL)";
const CLEAN = { status: 'completed', warnings: [] };

async function deployed(app: { deploy(fields?: object): Promise<any> }, fields?: object) {
  const { status, warnings } = await app.deploy(fields);
  return { status, warnings };
}

async function knexLatest(url: string, ups: ((db: Knex) => PromiseLike<unknown>)[], disableTransactions = false) {
  const [connectionString, ssl] = url.split('?');
  const db = knex({
    client: 'pg',
    connection: { connectionString, ssl: Boolean(ssl) && { rejectUnauthorized: false } },
  });
  const migrationSource = {
    getMigrations: async () => ups.map((_, index) => `m${index}`),
    getMigrationName: (name: string) => name,
    getMigration: async (name: string) => ({ up: ups[Number(name.slice(1))], down: async () => {} }),
  };
  await db.migrate.latest({ migrationSource, disableTransactions }).finally(() => db.destroy());
}

t.test('Knex', async (t) => {
  const twins = await newTwins(account, plain.url, USERS, ROWS);
  const { app } = twins;
  await app.run("INSERT INTO users (name) VALUES ('test one'), ('test two'), ('test three')");
  const ups: Parameters<typeof knexLatest>[1] = [
    async (db) => {
      await db.schema.createTable('plans', (table) => void table.text('name').primary());
      await db('plans').insert([{ name: 'free' }, { name: "o'pro" }]);
      if (!(await db.schema.hasColumn('users', 'plan')))
        await db.schema.table('users', (table) => void table.text('plan'));
      await db('users').update({ plan: 'free' });
    },
    (db) => db('users').whereNull('name').del(),
  ];
  await twins.migrate((url) => knexLatest(url, ups));
  t.match(await deployed(app), { status: 'completed', warnings: { length: 1, 0: /test one.* was left out/ } });
  await twins.check(t);

  ups.push((db) => db('users').where('name', 'like', 'Ada%').update({ plan: "o'pro" }));
  await twins.migrate((url) => knexLatest(url, ups));
  t.strictSame(await deployed(app), CLEAN);
  await twins.check(t, 'after a migration that is only an UPDATE');

  ups.push(async (db) => {
    const users = await db('users');
    await Promise.all(users.map(({ id, name }) => db('users').where({ id }).update({ name: name.toUpperCase() })));
    await Promise.all(
      users.map(({ id }) =>
        db('users')
          .where({ id })
          .update({ name: `user ${id}` }),
      ),
    );
  });
  await knexLatest(app.url, ups, true);
  t.strictSame(await app.queued(), [], "a loop's writes are not kept, whichever client of the pool ran them");
  t.equal((await app.tryDeploy()).body.reason, 'undecided_data_steps');
});

t.test("Prisma's files, sent as its engine does", async (t) => {
  const history = 'CREATE TABLE _prisma_migrations (id text PRIMARY KEY, finished_at timestamptz)';
  const twins = await newTwins(account, plain.url, `${USERS}; ${history}`, ROWS);
  const files = [
    `/*\n  Warnings:\n  - You are about to drop the column "name".\n*/
     -- AlterTable\nALTER TABLE "users" ADD COLUMN "first" TEXT, ADD COLUMN "last" TEXT;
     UPDATE "users" SET "first" = split_part("name", ' ', 1), "last" = split_part("name", ' ', 2);
     DELETE FROM "users" WHERE "name" IS NULL;
     ALTER TABLE "users" DROP COLUMN "name", ALTER COLUMN "first" SET NOT NULL;\r\n`,
    `CREATE TYPE "Role" AS ENUM ('USER', 'OLD'); ALTER TABLE "users" ADD "role" "Role" NOT NULL DEFAULT 'OLD';`,
    `BEGIN; UPDATE "users" SET "role" = 'USER'; CREATE TYPE "Role_new" AS ENUM ('USER', 'ADMIN');
     ALTER TABLE "users" ALTER "role" DROP DEFAULT, ALTER "role" TYPE "Role_new" USING ("role"::text::"Role_new");
     DROP TYPE "Role"; ALTER TYPE "Role_new" RENAME TO "Role"; COMMIT;
     UPDATE "users" SET "role" = 'ADMIN' WHERE "first" = 'Ada';`,
  ];
  const messages = files.flatMap((file, id): Parameters<typeof asOneClient>[1][] => [
    ['INSERT INTO "_prisma_migrations" ("id") VALUES ($1)', [id]],
    file,
    ['UPDATE "_prisma_migrations" SET "finished_at" = now() WHERE "id" = $1', [id]],
  ]);
  await twins.migrate((url) => asOneClient(url, 'SELECT pg_advisory_lock(72707369)', ...messages));
  t.match((await twins.app.tryDeploy()).body.data_steps, { length: 1, 0: { statement: /^DELETE/ } });
  t.strictSame(await deployed(twins.app, { data_steps: 'keep' }), CLEAN);
  await twins.check(t);
});

t.test("Django's contrib apps", async (t) => {
  const program = `
import sys, django
from urllib.parse import urlparse
from django.conf import settings
from django.core.management import call_command
url = urlparse(sys.argv[1])
settings.configure(SITE_ID=1, INSTALLED_APPS=['django.contrib.' + app for app in 'contenttypes auth sessions sites flatpages redirects'.split()],
  DATABASES={'default': dict(ENGINE='django.db.backends.postgresql', HOST='127.0.0.1', PORT=url.port, NAME=url.path[1:], USER=url.username, PASSWORD=url.password)})
django.setup()
call_command('migrate', verbosity=0, skip_checks=True)`;
  const twins = await newTwins(account, plain.url);
  const { app } = twins;
  const ran = await twins.migrate((url) => run('/usr/bin/python3', ['-c', program, url]));
  t.match(ran, [{ code: 0 }, { code: 0 }]);
  t.strictSame((await app.diff()).warnings, [], 'its look at the catalogs is no read');
  const { warnings } = await app.deploy();
  t.match(warnings.join('\n'), /auth_permission.* was left out.*django_site.*--run/s);
  for (const { id } of (await app.diff()).data_steps) await account.post(`${app.path}/diff/${id}/keep`);
  t.strictSame(await deployed(app), CLEAN);
  t.strictSame(await values(twins.tenant.url, 'SELECT count(*)::int FROM auth_permission'), [32]);
  await twins.check(t);

  const atOnce = await newBlueprint(account);
  const tenant = await atOnce.tenant();
  await run('/usr/bin/python3', ['-c', program, atOnce.url]);
  t.strictSame(await deployed(atOnce, { data_steps: 'keep' }), CLEAN);
  await twins.check(t, 'also when all are kept at once', tenant.url);
});

t.test('300 SQL migrations with backfills need no manual step', async (t) => {
  const bodyOf = (n: number) =>
    n % 100 === 50
      ? `CREATE TEMP TABLE old AS SELECT id, c${n - 1} * 2 AS c FROM users; ALTER TABLE users ADD c${n} int;
         UPDATE users SET c${n} = c FROM old WHERE old.id = users.id; ALTER TABLE users DROP c${n - 1}; DROP TABLE old;`
      : `ALTER TABLE users ADD c${n} int; UPDATE users SET c${n} = c${n - 1} + id; ALTER TABLE users DROP c${n - 1};`;
  const script = Array.from({ length: 300 }, (_, index) => {
    const body = `${index === 9 ? "INSERT INTO users (name) VALUES ('system');" : ''} ${bodyOf(index + 1)} ${applied(index)};`;
    return index % 2 ? `BEGIN; ${body} COMMIT;` : body;
  }).join('\n');
  const start = `${HISTORY}; ${USERS}; ALTER TABLE users ADD c0 int DEFAULT 1`;
  const twins = await newTwins(account, plain.url, start, ROWS);
  await twins.migrate((url) => psqlFile(url, script));
  t.strictSame(await deployed(twins.app), CLEAN);
  await twins.check(t);

  const fresh = await newBlueprint(account);
  await psqlFile(fresh.url, `${start}; ${script}`);
  t.strictSame(
    await query((await fresh.tenant()).url, 'TABLE users'),
    await query(fresh.url, 'TABLE users'),
    'a first tenant',
  );
});
