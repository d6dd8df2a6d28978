import t from 'tap';
import { archived, operate } from '../../../backups/shop.js';
import { until } from '../../../support/wait.js';
import { pauseAt, type Step } from '../../../tenants/faults.js';
import { physicalUrl, query, startNode } from '../support.js';
import { CHANGES } from './corpus.js';
import { nothingIsLeft, startCopies } from './rig.js';

const node = await startNode(t, { errorsExpected: true, env: { TENANTRY_BACKUP_EVERY_HOURS: '0' } });
const account = await node.signUp();
const { run, contents, write, entries, now, tenant, move, settled } = await startCopies(node, account);
const branches = `/projects/${account.projectId}/branches`;

const CUTTING_OVER: Step = { on: 'UPDATE OF status ON tenants', when: "NEW.status = 'migrating'" };

const acme = await tenant('acme', { corpus: true });
const small = await tenant('small');

t.test("a move follows every kind of write, and takes along none of a neighbour's", async (t) => {
  const source = await physicalUrl(node, acme);
  await write(acme, 'kept');
  const pause = await pauseAt(node, CUTTING_OVER);
  t.match((await move('acme', 2)).warnings, [/in_memory.* is MEMORY/, /old_style.* is MyISAM/]);
  await pause.reached();
  await run(acme, `TRUNCATE /* all */ TABLE trail; ${CHANGES}`);
  await query(source, 'FLUSH BINARY LOGS; ANALYZE TABLE hens');
  await run(
    acme,
    `INSERT INTO trail (entry) SELECT repeat('x', 50) FROM json_table(concat('[', repeat('0,', 30000), '0]'), '$[*]' COLUMNS (n FOR ORDINALITY)) many;
     DELETE FROM trail WHERE id > 9;
     BEGIN; INSERT INTO hens VALUES (20, NULL); SAVEPOINT \`a point\`; INSERT INTO hens VALUES (21, NULL);
     INSERT INTO old_style (note) VALUES ('stays'); ROLLBACK TO \`a point\`; COMMIT`,
  );
  const name = new URL(acme).pathname.slice(1);
  await run(
    small,
    `TRUNCATE ledger /* ${name} */; CREATE PROCEDURE near() SELECT '${name}.x'; INSERT INTO ledger (entry) VALUES ('neighbour')`,
  );
  const expected = await contents(acme);
  await pause.release();
  t.match(await settled('acme'), { databases: [{ isolation_level: 2 }] });
  t.not(new URL(await physicalUrl(node, acme)).port, new URL(source).port);
  t.strictSame(await contents(acme), expected);
  await nothingIsLeft(node);
});

t.test('a level 2 tenant is recovered to the microsecond, across its own swaps, and opens as a branch', async (t) => {
  await write(acme, 'good');
  const [good, whenGood] = [await contents(acme), await now(acme)];
  await run(
    acme,
    `INSERT INTO ledger (entry) VALUES ('bad'); DROP TABLE places; DROP FUNCTION twice; CREATE FUNCTION twice(n int) RETURNS int RETURN 0`,
  );
  const bad = await contents(acme);
  t.has(await operate(account, 'acme', 'recover', { timestamp: whenGood }), {
    last_error: undefined,
    recovery_undo: { available: true },
  });
  // Only the log's statements move a counter.
  const withoutCounters = (all: object) => JSON.parse(JSON.stringify(all).replace(/ AUTO_INCREMENT=\d+/g, ''));
  t.strictSame(withoutCounters(await contents(acme)), withoutCounters(good));
  await write(acme, 'between');
  const whenBetween = await now(acme);
  t.has(await operate(account, 'acme', 'recover-undo'), { last_error: undefined, recovery_undo: { available: false } });
  t.strictSame(await contents(acme), bad);

  await archived(node, 'acme', whenBetween);
  const { database_url, last_error } = await account.post(branches, {
    name: 'then',
    from: { tenant: 'acme', timestamp: whenBetween },
  });
  t.equal(last_error, undefined);
  t.same(await entries(database_url), ['kept', 'good', 'between']);
  await account.delete(`${branches}/then`);
  await nothingIsLeft(node);
});

t.test('a later base backup holds the databases, and the log goes on from it', async (t) => {
  await node.catalog("UPDATE base_backups SET usable_from = usable_from - interval '2 days'");
  await until('there is a second base backup', async () => {
    await node.catalog("UPDATE wal_archives SET checked_at = now() - interval '1 day'");
    return (await node.catalog('SELECT FROM base_backups')).length === 2;
  });
  await run(
    acme,
    "INSERT INTO counted (note) VALUES ('after the base'); UPDATE large_rows SET b = 'short'; CREATE VIEW newest AS SELECT * FROM a_top",
  );
  const [expected, timestamp] = [await contents(acme), await now(acme)];
  await run(acme, 'DELETE FROM documents');
  t.equal((await operate(account, 'acme', 'recover', { timestamp })).last_error, undefined);
  t.strictSame(await contents(acme), expected);
});
