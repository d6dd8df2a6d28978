import t from 'tap';
import { mysqldsIn } from '../../support/scratch.js';
import { physicalUrl, query, startNode } from './support.js';

const node = await startNode(t);
const account = await node.signUp();

t.test('the first MySQL workspace starts a server, which knows it by its public name', async (t) => {
  t.same(mysqldsIn(node.dataDir), []);
  const made = await account.post('/workspaces', { name: 'app', database: 'mysql', mode: 'control' });
  t.match(made, { database: 'MySQL', connection: { port: node.mysqlPort, database: 'app_workspace' } });
  t.match(made.connection_string, /^mysql:/);
  t.equal(mysqldsIn(node.dataDir).length, 1);
  const owner = await physicalUrl(node, made.connection_string, 'owner');
  t.same(await query(owner, 'DO 1; SELECT DATABASE() AS name, @@binlog_format AS log'), [
    { name: 'app_workspace', log: 'ROW' },
  ]);
});
