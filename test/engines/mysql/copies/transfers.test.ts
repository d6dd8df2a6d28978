import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { importEnds } from '../../../imports/source.js';
import { withParts } from '../../../support/postgres.js';
import { run as runProgram } from '../../../support/programs.js';
import { scratchFolder } from '../../../support/scratch.js';
import { transfersOf } from '../../../support/transfers.js';
import { values } from '../blueprints.js';
import { mysqlProgram, physicalUrl, query, startNode } from '../support.js';
import { contentsOf } from './corpus.js';
import { startCopies } from './rig.js';

const CUSTOMER = `
  ALTER DATABASE COLLATE utf8mb4_unicode_ci;
  CREATE TABLE votes (n varchar(9), liked int AS (n = '👍' COLLATE utf8mb4_bin) STORED, cheer varchar(9) DEFAULT (CONCAT('👍', '!')), mood enum('a', ''));
  INSERT IGNORE INTO votes (n, mood) VALUES ('👍', 'invalid'), ('x', ''), ('y', NULL);
  CREATE PROCEDURE vote(given varchar(9)) INSERT INTO votes (n, mood) SELECT n, 'a' FROM votes WHERE n = given;
  CREATE VIEW cheers AS SELECT '👍' AS sign;
  CREATE TABLE hens (id int AUTO_INCREMENT PRIMARY KEY, egg_id int NOT NULL, shell blob, twice int AS (egg_id * 2));
  CREATE TABLE eggs (id int PRIMARY KEY, hen_id int NOT NULL, FOREIGN KEY (hen_id) REFERENCES hens (id));
  CREATE TABLE trail (entry varchar(20));
  CREATE FUNCTION flock() RETURNS int READS SQL DATA RETURN (SELECT COUNT(*) + GET_LOCK('count', 0) - 1 FROM hens);
  CREATE VIEW counted AS SELECT flock() AS n;
  CREATE FUNCTION mark() RETURNS int BEGIN INSERT INTO trail VALUES ('seen'); RETURN 1; END;
  CREATE VIEW marking AS SELECT mark() AS n;
  CREATE TRIGGER noted AFTER INSERT ON hens FOR EACH ROW INSERT INTO trail VALUES (CONCAT('hatched é', NEW.id));
  INSERT INTO hens (egg_id, shell) VALUES (1, x'00ff5c27c30a'), (1, NULL); INSERT INTO eggs VALUES (1, 1); DELETE FROM hens WHERE id = 2;
  ALTER TABLE hens ADD FOREIGN KEY (egg_id) REFERENCES eggs (id)`;
const AFTER_A_WRITE = `INSERT INTO hens (egg_id) VALUES (1);
  SELECT CONCAT_WS(' ', id, HEX(shell), twice) FROM hens UNION ALL TABLE trail UNION ALL TABLE counted`;
const EXPECTED = ['1 00FF5C27C30A 2', '3 2', 'hatched é1', 'hatched é2', 'hatched é3', '2'];
const VOTES = "CALL vote('👍'); SELECT CONCAT_WS(' ', n, liked, cheer, mood + 0, sign) FROM votes, cheers";
const VOTED = ['👍 1 👍! 0 👍', 'x 0 👍! 2 👍', 'y 0 👍! 👍', '👍 1 👍! 1 👍'];

const node = await startNode(t, { env: { TENANTRY_IMPORT_ALLOW: '127.0.0.1/32', TENANTRY_BACKUP_EVERY_HOURS: '0' } });
const account = await node.signUp();
const { blueprint, contents, tenant } = await startCopies(node, account);
const server = withParts(await physicalUrl(node, blueprint.url), { pathname: '' });

async function plainDatabase(name: string, script = 'DO 0') {
  await query(server, `CREATE DATABASE ${name} COLLATE utf8mb4_0900_ai_ci; USE ${name}; ${script}`);
  return withParts(server, { pathname: name });
}
function invoke(program: string, args: string[], input?: Buffer) {
  const { port, username, password } = new URL(server);
  const login = ['--no-defaults', '-h127.0.0.1', `-P${port}`, `-u${username}`];
  return runProgram(mysqlProgram(program), [...login, ...args], { env: { MYSQL_PWD: password }, input });
}

t.test('the mysql program reads an export, and so does a load, with every byte', async (t) => {
  const { exported, loadFile } = transfersOf(account, blueprint.name);
  const withoutRecord = ({ _tenantry_progress, triggers, ...rest }: any) => ({
    ...rest,
    triggers: triggers.filter((trigger: string) => !trigger.includes('_tenantry')),
    // A routine keeps the collation that its database had when it was made, which a script does not set.
    routines: rest.routines.map((routine: string) => JSON.parse(routine).toSpliced(5, 1)),
  });
  const original = withoutRecord(await contents(await tenant('acme', { corpus: true })));
  const file = await exported('acme');
  t.notOk(file.includes('_tenantry'));

  const plain = await plainDatabase('restored');
  t.has(await invoke('mysql', ['restored'], file), { code: 0, stderr: '' });
  t.strictSame(withoutRecord(await contentsOf(plain)), original);

  const copy = await tenant('copy');
  t.equal(await loadFile('copy', file, { accept_differences: true }), undefined);
  t.strictSame(withoutRecord(await contents(copy)), original);
});

t.test("a server's databases are adopted, and a file of mysqldump loads", async (t) => {
  const connection = await plainDatabase('c_one', CUSTOMER);
  await plainDatabase('c_two', CUSTOMER);
  await plainDatabase('c_west', `${CUSTOMER}; ALTER DATABASE COLLATE utf8mb4_bin`);
  await plainDatabase('c_odd', `${CUSTOMER}; ALTER TABLE trail ADD extra int`);
  await account.post('/workspaces', { name: 'farm', database: 'mysql', mode: 'tenant' });
  await tenant('two');
  const ended = await importEnds(account, await account.post('/workspaces/farm/adopt', { connection, match: 'c_*' }));
  t.match(ended, { completed_tenants: 3, errors: [/^Tenant odd: .*differs from farm.*extra/] });
  const urlOf = async (id: string) =>
    (await account.get(`/tenants/${id}`)).databases.find(({ blueprint }: any) => blueprint === 'farm').connection
      .connection_string;
  t.same(await values(await urlOf('two'), AFTER_A_WRITE), EXPECTED);
  t.same(await values(await urlOf('two'), VOTES), VOTED);

  const { loadFile } = transfersOf(account, 'farm');
  const path = join(scratchFolder(), 'dump.sql');
  await invoke('mysqldump', ['--routines', '--databases', 'c_one', `--result-file=${path}`]);
  t.match(await loadFile('odd', "XA START 'x'"), /XA START 'x'.* is no statement of a dump/);
  t.match(await loadFile('odd', 'PGDMP\x01\x0e\0\x04;'), /PGDMP.* is no statement of a dump/, 'the error quotes a NUL');
  t.match(await loadFile('odd', "CREATE PROCEDURE p() XA START 'x'"), /not allowed in a routine/);
  t.match(await loadFile('odd', 'INSERT INTO farm__two.trail VALUES (1)'), /denied/);
  t.equal(await loadFile('odd', readFileSync(path)), undefined);
  t.same(await values(await urlOf('odd'), AFTER_A_WRITE), EXPECTED);
  t.same(await values(await urlOf('odd'), "CALL vote('x'); SELECT count(*) FROM votes"), [4]);

  const { connection_string: url } = await account.post('/workspaces', {
    name: 'coop',
    database: 'mysql',
    mode: 'control',
  });
  await query(url, 'CREATE TABLE mine (n int)');
  t.same((await account.post('/workspaces/coop/schema', { source: 'database', connection })).errors, []);
  t.same(await values(url, `INSERT INTO votes (n) VALUES ('👍'); ${VOTES}`), ['👍 1 👍! 👍', '👍 1 👍! 1 👍']);
  t.same(
    await values(url, 'SELECT @@collation_database'),
    ['utf8mb4_0900_ai_ci'],
    'a workspace with tables keeps its own',
  );
});
