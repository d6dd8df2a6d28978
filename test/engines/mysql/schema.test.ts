import t from 'tap';
import { newBlueprint, values } from './blueprints.js';
import { query, startNode } from './support.js';

const node = await startNode(t);
const account = await node.signUp();
const USERS = 'CREATE TABLE u (id int AUTO_INCREMENT PRIMARY KEY, role varchar(20))';
const ROWS = "INSERT INTO u (role) VALUES ('owner'), ('guest')";

t.test('views, routines and triggers work under another name and definer', async (t) => {
  const app = await newBlueprint(node, account);
  const db = `${app.name}_workspace`;
  await app.run(`
    CREATE TABLE ${db}.u (id int AUTO_INCREMENT PRIMARY KEY, role varchar(20) CHECK (role <> 'x'), made timestamp DEFAULT now());
    CREATE TABLE log (user_id int, note text, FOREIGN KEY (user_id) REFERENCES \`${db}\`.\`u\` (id))`);
  const a = await app.tenant('a', ROWS);
  await app.run(`
    CREATE DEFINER = CURRENT_USER() FUNCTION ${db}.total() RETURNS int READS SQL DATA RETURN (SELECT count(*) FROM ${db}.u);
    /*!50001 CREATE ALGORITHM=UNDEFINED */ /*!50013 DEFINER=CURRENT_USER SQL SECURITY DEFINER */
      /*!50001 VIEW owners AS SELECT ${db}.u.id, total() AS n FROM ${db}.u WHERE role = 'owner' */;
    CREATE TRIGGER noted AFTER INSERT ON ${db}.u FOR EACH ROW BEGIN INSERT INTO ${db}.log VALUES (NEW.id, 'a; b'); END;
    ALTER DATABASE ${db} COLLATE utf8mb4_bin`);
  t.notMatch((await app.queued()).join(), RegExp(`${db}|DEFINER ?=`));
  t.match(await app.deploy(), { status: 'completed', completed_tenants: 1 });
  const b = await app.tenant('b', ROWS);
  await query(a.direct, "INSERT INTO u (role) VALUES ('new')");
  t.same(await query(a.direct, 'SELECT * FROM owners'), [{ id: 1, n: 3 }]);
  t.same(await values(a.direct, 'SELECT note FROM log'), ['a; b']);
  t.same(await query(b.direct, 'SELECT * FROM owners'), [{ id: 1, n: 2 }]);
  t.match(await app.drift(), Array(2).fill({ version: '1.2', drifted: false }));
  t.match((await account.get(`${app.path}/schema`)).tables, [
    { name: 'log', columns: [{ name: 'user_id', references: { table: 'u', column: 'id', on_delete: 'no action' } }] },
    {
      name: 'u',
      columns: [{ primary_key: true, auto_increment: true }, { check: /<>/ }, { default: 'CURRENT_TIMESTAMP' }],
    },
  ]);

  await query(a.direct, 'ALTER TABLE u ADD extra int FIRST; DROP TRIGGER noted');
  t.same((await app.drift())[0].differences, ['trigger noted is missing', 'column u.extra is extra']);
});

t.test('a backfill ships with its migration, though it matched no row in the workspace', async (t) => {
  const app = await newBlueprint(
    node,
    account,
    `${USERS}; CREATE TABLE schema_migrations (version varchar(20) PRIMARY KEY)`,
  );
  const a = await app.tenant('a', ROWS);
  await app.run(`ALTER TABLE u ADD is_admin bool; UPDATE u SET is_admin = (role = 'owner');
    INSERT INTO schema_migrations VALUES ('1')`);
  t.match(await app.deploy(), { status: 'completed' });
  t.same(await values(a.direct, 'SELECT is_admin FROM u'), [1, 0]);
  t.same(await values(a.direct, 'SELECT * FROM schema_migrations'), ['1']);
});
