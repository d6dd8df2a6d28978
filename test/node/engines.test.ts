import t from 'tap';
import '../../admin/engines/index.js';
import { claimServer } from '../../admin/servers/dedicated.js';
import { chooseSharedServer } from '../../admin/servers/placement.js';
import { requireSuccessor } from '../../admin/servers/routes.js';
import { openCatalog } from '../../shared/catalog/catalog.js';
import { cliUser } from '../cli/user.js';
import { startTenantry } from '../support/tenantry.js';

const node = await startTenantry(t);
const account = await node.signUp();

t.test('anyone can list the engines', async (t) => {
  const { engines } = await node.api.get('/engines');
  t.same(
    engines.map(({ name }: any) => name),
    ['postgres', 'mysql', 'mongodb', 'redis'],
  );
  t.hasStrict(engines[0], { name: 'postgres', database: 'PostgreSQL', available: true, port: node.proxyPort });
  t.ok(engines[0].capabilities.includes('data_api'));
  t.ok(engines[0].settings.includes('pool_size'));
  const user = cliUser({ TENANTRY_URL: node.url });
  t.match(await user.text('engines list'), new RegExp(`postgres +PostgreSQL +\\w+ +${node.proxyPort} +live_moves, `));
});

t.test("a server's URL must be some engine's", async (t) => {
  const { status, body } = await node.operator.call('POST', '/servers', { url: 'nosuchdb://root@127.0.0.1:1' });
  t.match([status, body.error], [400, /not a URL such as postgresql:/]);
});

t.test("a workspace and a dedicated server record their engine, whatever the column's default", async (t) => {
  for (const table of ['servers', 'workspaces']) await node.catalog(`ALTER TABLE ${table} ALTER engine DROP DEFAULT`);
  await account.workspace('shop', { ddl: 'CREATE TABLE notes (body text)' });
  const databases = [{ blueprint: 'shop', isolation_level: 2 }];
  t.match(await account.post('/tenants', { tenant_id: 'acme', databases }), {
    databases: [{ database_type: 'PostgreSQL' }],
  });
  const made = "SELECT engine FROM workspaces UNION ALL SELECT engine FROM servers WHERE kind = 'dedicated'";
  t.same(await node.catalog(made), [{ engine: 'postgres' }, { engine: 'postgres' }]);
});

t.test("no database is placed on another engine's server", async (t) => {
  const catalog = openCatalog({ connectionString: node.catalogUrl });
  // Never committed, so the node does not see these servers.
  const transaction = await catalog.startTransaction().execute();
  t.teardown(() =>
    transaction
      .rollback()
      .execute()
      .then(() => catalog.destroy()),
  );
  const services: any = { catalog: transaction, config: { region: 'local' } };
  const first = await chooseSharedServer(services, { engine: 'postgres' });
  const { id: tenantId } = await transaction.selectFrom('tenants').select('id').executeTakeFirstOrThrow();
  const { id, load, ...like } = first as any;
  const add = async (fields: object) => {
    const values = { ...like, engine: 'mysql', provider: 'registered', is_first: false, system_id: null, ...fields };
    return (await transaction.insertInto('servers').values(values).returning('id').executeTakeFirstOrThrow()).id;
  };
  const [shared, dedicated] = [await add({}), await add({ kind: 'dedicated', region: 'far' })];

  t.equal((await chooseSharedServer(services, { engine: 'postgres' })).id, id, 'although the other is empty');
  t.equal((await chooseSharedServer(services, { engine: 'mysql' })).id, shared);
  await t.rejects(requireSuccessor(services, first, first.region), /No other shared server/);
  const claim = (engine: string) => claimServer(services, transaction, { engine, tenantId, region: 'far' });
  await t.rejects(claim('postgres'), /No dedicated server is free/);
  t.equal((await claim('mysql')).id, dedicated);
});
