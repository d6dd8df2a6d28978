import t from 'tap';
import { command, replaceMachine } from '../backups/shop.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { assertWhole, contentsOf, corpusTenant, defineCorpus } from './corpus.js';

let node = await startTenantry(undefined, { env: { TENANTRY_VERIFY_EVERY_DAYS: '0' } });
t.teardown(() => node.stop());

t.test('a restored installation is whole', async (t) => {
  const account = await node.signUp();
  await defineCorpus(account);
  const url = await corpusTenant(node, account, 'acme');
  const before = await contentsOf(node, url);
  await node.operator.post('/backups');
  await until('it is done', async () => (await node.operator.get('/backups?kind=catalog&status=completed')).count);

  node = await replaceMachine(node);
  t.match(await command(node, ['restore']), { code: 0 });
  await node.start();
  await assertWhole(t, node, url, before);
  t.equal((await account.tenant('new', 'corpus')).status, 'ready', 'and so is the blueprint');
});
