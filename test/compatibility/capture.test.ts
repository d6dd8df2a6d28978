/** A workspace whose log was written by the first release's triggers, which capture-format-1.sql holds unchanged. */
import { readFileSync } from 'node:fs';
import t from 'tap';
import { newBlueprint, values } from '../blueprints/fixtures.js';
import { applied, asOneClient, HISTORY } from '../blueprints/twins.js';
import { query, withParts } from '../support/postgres.js';
import { ROOT } from '../support/programs.js';
import { startTenantry } from '../support/tenantry.js';

const node = await startTenantry(t);
const account = await node.signUp();

t.test('it is upgraded in place, with what it had not yet collected', async (t) => {
  const app = await newBlueprint(account, `${HISTORY}; CREATE TABLE u (n int, old int)`);
  const tenant = await app.tenant();
  await query(tenant.url, 'INSERT INTO u VALUES (1, 2)');

  const superuser = await node.physicalUrl(app.url);
  const [owner] = await values(app.url, 'SELECT current_user');
  const members = (action: string) => `DO $$ DECLARE member record; BEGIN
  FOR member IN SELECT (pg_identify_object(tableoid, oid, 0)).* FROM (
    SELECT tableoid, oid FROM pg_namespace WHERE nspname = '_tenantry'
    UNION SELECT tableoid, oid FROM pg_class WHERE relnamespace = '_tenantry'::regnamespace AND relkind <> 'i'
    UNION SELECT tableoid, oid FROM pg_proc WHERE pronamespace = '_tenantry'::regnamespace
    UNION SELECT tableoid, oid FROM pg_event_trigger) ours
  LOOP EXECUTE format('ALTER EXTENSION plpgsql ${action} %s %s', member.type, member.identity); END LOOP; END $$`;
  const released = readFileSync(`${ROOT}/test/compatibility/capture-format-1.sql`, 'utf8').replaceAll(
    '{owner}',
    `${owner}`,
  );
  await query(
    superuser,
    `SET session_replication_role = replica; SET search_path = pg_catalog; ${members('DROP')}; DROP SCHEMA _tenantry CASCADE;
   ${released} ALTER SEQUENCE _tenantry.position RESTART 100; ${members('ADD')}`,
  );
  const loop = 'DO $$ DECLARE r record; BEGIN FOR r IN TABLE u LOOP UPDATE u SET a = r.old; END LOOP; END $$';
  const before = ['ALTER TABLE u ADD a int', 'UPDATE u SET a = n', `${loop}; ALTER TABLE u DROP old`, applied(1)];
  await asOneClient(await node.physicalUrl(app.url, 'admin'), ...before);
  await node.catalog('UPDATE routes SET captured = false');
  await node.stop();
  await node.start();

  const after = ['UPDATE u SET n = n + 10', "SELECT setval('s', 5)"];
  await asOneClient(withParts(app.url, { port: `${node.proxyPort}` }), 'CREATE SEQUENCE s', ...after, applied(2));
  const { data_steps } = await app.diff();
  t.strictSame(
    data_steps.map(({ statement, kept }) => [statement, kept]),
    [['UPDATE u SET a = n', false], [loop, false], ...after.map((statement) => [statement, true])],
    'only writes after the upgrade are kept by themselves',
  );
  t.equal((await app.tryDeploy()).body.reason, 'undecided_data_steps');
  t.has(await app.deploy({ data_steps: 'keep' }), { status: 'completed' });
  t.strictSame(await query(tenant.url, 'TABLE u'), [{ n: 11, a: 2 }]);
});
