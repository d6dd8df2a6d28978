import t from 'tap';
import { connect, query, startNode } from './support.js';

const node = await startNode(t);
const account = await node.signUp();
const { connection_string: url } = await account.post('/workspaces', {
  name: 'app',
  database: 'mysql',
  mode: 'tenant',
});

t.test('a client runs queries and prepared statements', async (t) => {
  await query(
    url,
    "CREATE TABLE items (id int PRIMARY KEY AUTO_INCREMENT, name text); INSERT INTO items VALUES (1, 'é;')",
  );
  const client = await connect(url);
  t.same((await client.execute('SELECT * FROM items WHERE id = ?', [1]))[0], [{ id: 1, name: 'é;' }]);
  t.same((await client.query("SELECT GET_LOCK('a', 0), CONNECTION_ID() AS id"))[0], [
    { "GET_LOCK('a', 0)": 1, id: client.threadId },
  ]);
  await client.end();
  t.same(await query(url.replace(/\/app_workspace.*/, ''), 'SELECT DATABASE() AS name'), [{ name: 'app_workspace' }]);
  await account.deploy('app');
  const tenant = await account.tenant('acme', 'app');
  t.same(await query(tenant.url, 'TRUNCATE items; SHOW TABLES'), [{ Tables_in_app__acme: 'items' }]);
});
