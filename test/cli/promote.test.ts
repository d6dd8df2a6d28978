import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { columnsOf, values } from '../blueprints/fixtures.js';
import { query } from '../support/postgres.js';
import { pgProgram } from '../support/programs.js';
import { borrowTenantry } from '../support/tenantry.js';
import { cliUser } from './user.js';

const node = await borrowTenantry(t);
const staging = await node.signUp({ project_name: 'staging' });
const { session_token } = await node.api.post('/login', staging.login);
const project = await staging.as(session_token).post('/projects', { name: 'production', env: 'prod' });
const production = staging.as(project.api_key);
const shop = await staging.workspace('shop', { ddl: 'CREATE TABLE orders (id int)' });
await staging.tenant('trial', 'shop');
const user = cliUser({
  TENANTRY_URL: node.url,
  TENANTRY_API_KEY: staging.apiKey,
  TENANTRY_TO_API_KEY: project.api_key,
});

async function createTenant(tenant_id: string) {
  const { databases } = await production.post('/tenants', { tenant_id, databases: [{ blueprint: 'shop' }] });
  return databases[0].connection.connection_string;
}

t.test('promote carries versions to production, and deploys them only when asked', async (t) => {
  const person = cliUser({ TENANTRY_URL: node.url, TENANTRY_API_KEY: session_token });
  t.match(await person.text('promote shop --from staging --to production'), /shop is now at 1\.1, with 1 new version/);
  const acme = await createTenant('acme');
  await query(shop.url, 'ALTER TABLE orders ADD note text');
  await staging.deploy('shop');
  t.has(await user.json('promote shop --to production'), { version: '1.2', versions: ['1.2'] });
  t.strictSame(await columnsOf(acme, 'orders'), ['id']);
  t.match(await user.text('promote shop --to production --deploy --canary 1'), /1\.2 is on 1 of 1 tenant\b/);
  t.strictSame(await columnsOf(acme, 'orders'), ['id', 'note']);
  t.equal((await user.attempt('promote shop --to elsewhere')).code, 4);

  const migration = `INSERT INTO orders (id) VALUES (7); ALTER TABLE orders ADD paid bool;
    CREATE TABLE schema_migrations (id int); INSERT INTO schema_migrations VALUES (1)`;
  await query(shop.url, migration);
  const run = ['--run', `${pgProgram('psql')} -X "$DATABASE_URL" -c '${migration}'`];
  await user.text(['deploy', 'shop', ...run]);
  t.match(await user.attempt('promote shop --to production --deploy'), { code: 5, stderr: /--run/ });
  await user.text(['promote', 'shop', '--to', 'production', ...run]);
  for (const url of [acme, await createTenant('later')]) t.strictSame(await values(url, 'SELECT id FROM orders'), [7]);
});

t.test('a bundle in a file builds a workspace', async (t) => {
  await user.text('blueprints bundle shop --output shop.json');
  const file = join(user.home, 'shop.json');
  const text = readFileSync(file, 'utf8');
  t.equal(await user.text('blueprints bundle shop'), text);
  t.match(JSON.parse(text).versions[2].steps, [
    { touched: [{ identity: 'public.orders' }] },
    { kind: 'schema' },
    { kind: 'history' },
  ]);
  const ci = await staging.workspace('ci');
  writeFileSync(file, `<<<<<<< HEAD\n${text}`);
  t.match(await user.attempt('blueprints load ci shop.json'), { code: 2, stderr: /merge conflict/ });
  writeFileSync(file, `\uFEFF${text.replaceAll('\n', '\r\n')}`);
  t.match(await user.text('blueprints load ci shop.json'), /ci is now at 1\.3, with 3 new versions/);
  for (const { url } of [ci, await staging.tenant('test', 'ci')]) {
    t.strictSame(await query(url, 'TABLE orders'), [{ id: 7, note: null, paid: null }]);
  }
  t.equal(await user.text('blueprints version ci 1.2'), '-- ci 1.2\nALTER TABLE orders ADD note text;\n');
});
