/** Opens what earlier commits have written. make-fixture.ts says how each fixture came about. */
import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t, { type Test } from 'tap';
import { Cluster } from '../../admin/engines/postgres/servers/cluster.js';
import { openClusterHost } from '../../admin/servers/cluster-host.js';
import { readConfig } from '../../shared/config/config.js';
import { command, operate, read } from '../backups/shop.js';
import { Account } from '../support/api.js';
import { query, withParts } from '../support/postgres.js';
import { pgProgram, run } from '../support/programs.js';
import { prepareTenantry, type TenantryNode } from '../support/tenantry.js';

const FIXTURES = join(import.meta.dirname, 'fixtures');
const readJson = (...path: string[]) => JSON.parse(readFileSync(join(...path), 'utf8'));

/** A node that is not started, with the fixture's data directory. */
async function unpack(t: Test, name: string) {
  // A new backup would let retention remove the fixture's old ones.
  const env = { TENANTRY_MASTER_KEY: undefined, TENANTRY_OPERATOR_TOKEN: undefined, TENANTRY_BACKUP_EVERY_HOURS: '0' };
  const node = await prepareTenantry({ env });
  t.teardown(() => node.stop());
  const folder = dirname(node.dataDir);
  execFileSync('tar', ['-xzf', join(FIXTURES, name, 'installation.tar.gz'), '-C', folder, '--no-same-owner']);
  execFileSync('chmod', ['711', node.dataDir]);
  return { node, facts: readJson(folder, 'facts.json') };
}

async function loadCluster(node: TenantryNode, name: string, recordedUrl: string, dump: string) {
  const host = await openClusterHost(
    readConfig({ ...process.env, ...node.env }),
    readJson(node.dataDir, 'tenantry.json').id,
  );
  const cluster = new Cluster(host, name);
  await cluster.create(new URL(recordedUrl).password);
  const url = withParts(recordedUrl, { port: String(await cluster.start()) });
  const file = join(dirname(node.dataDir), dump);
  const { code, stderr } = await run(pgProgram('psql'), ['-Xq', '-v', 'ON_ERROR_STOP=1', '-f', file, url]);
  await cluster.stop();
  if (code !== 0) throw new Error(stderr);
}

async function useEverything(t: Test, node: TenantryNode, facts: any) {
  await node.start();
  for (const table of ['servers', 'workspaces', 'backups']) {
    t.same(
      await node.catalog(`SELECT DISTINCT engine FROM ${table}`),
      [{ engine: 'postgres' }],
      `${table} have an engine`,
    );
  }
  const account = new Account(node.url, facts.apiKey, facts.proxyPassword, facts.projectId, facts.login);
  const [shop, acme, main] = ['shop', 'acme', 'main'].map((name) =>
    withParts(facts.urls[name], { port: String(node.proxyPort) }),
  );
  const { user_id } = await node.api.post('/login', facts.login);
  const { passwords, tokens } = await account.get(`/members/${user_id}/access`);
  t.ok(passwords.some(({ name }: any) => name === 'acme') && tokens.length === 1, 'what they held is known');
  const { events } = await account.get(`/projects/${facts.projectId}/audit?event=project.created`);
  t.equal(events[0].actor_name, facts.login.email);
  t.same(await read(acme), ['first', 'second']);
  t.same(await read(main), ['on main']);
  t.same(await read(withParts(shop, { password: facts.proxyPassword })), []);
  t.same((await node.api.as(facts.token).post('/v1/query', { query: 'SELECT body FROM notes' })).rows, [
    { body: 'on main' },
  ]);
  const shown = (await account.get('/tenants/acme')).databases[0].connection.connection_string;
  t.equal(new URL(shown).password, new URL(acme).password, 'a sealed password opens');

  const { status_url } = (await account.get('/deployments')).jobs[0];
  t.match((await account.get(`${status_url}/tenants`)).tenants, [{ tenant_id: 'acme', status: 'completed' }]);
  await query(shop, 'ALTER TABLE notes ADD later text');
  t.match(await account.deploy('shop'), { status: 'completed', version: '1.3' });
  t.same(await query((await account.tenant('new', 'shop')).url, 'SELECT deployed, pending, later FROM notes'), []);
  t.equal((await operate(account, 'acme', 'rollback', { storage_path: facts.storagePath })).last_error, undefined);
  t.same(await query(acme, 'TABLE notes'), [{ id: 1, body: 'first', deployed: null, pending: null, later: null }]);

  await query(
    shop,
    "CREATE TABLE pgmigrations (n int); UPDATE notes SET later = 'x'; INSERT INTO pgmigrations VALUES (1)",
  );
  t.match((await account.get('/workspaces/shop/diff')).data_steps, [{ kept: true }], 'its capture knows migrations');
}

const names = readdirSync(FIXTURES);
t.ok(names.length > 0);
for (const name of names) {
  const madeBy = `${name}, commit ${readJson(FIXTURES, name, 'made-by.json').commit.slice(0, 10)}`;

  t.test(`the data directory of ${madeBy} opens`, async (t) => {
    const { node, facts } = await unpack(t, name);
    await loadCluster(node, 'shared', node.serverUrl, 'cluster.sql');
    if (node.joinUrl !== node.serverUrl) await loadCluster(node, 'catalog', node.joinUrl, 'catalog.sql');
    await useEverything(t, node, facts);
  });

  t.test(`the backups of ${madeBy} restore`, async (t) => {
    const { node, facts } = await unpack(t, name);
    for (const file of ['tenantry.json', 'embedded.json']) rmSync(join(node.dataDir, file));
    t.match(await command(node, ['restore']), { code: 0, stderr: /^$/ });
    await useEverything(t, node, facts);
  });
}
