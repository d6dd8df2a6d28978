import t from 'tap';
import { clients, install } from '../pool/installation.js';
import { B, batch, COPY_DONE, copyData, E, P, Q, SYNC } from '../pool/wire-client.js';
import { countBackends, peakOfSleepers } from '../support/backends.js';
import { until } from '../support/wait.js';

const { node, account, workspace, as, metric } = await install(t, {
  TENANTRY_WAIT_LIMIT_MS: '3000',
  TENANTRY_IDLE_IN_TRANSACTION_MS: '5000',
});
const SCHEMA = 'CREATE TABLE t AS SELECT n FROM generate_series(1, 10) n';
const hasty = await workspace({ query_timeout_ms: 500 }, SCHEMA);

t.test('query_timeout_ms stops a statement, and no setting lifts it', async (t) => {
  const sleep = 'SELECT pg_sleep(600)';
  const attempts = [
    Q(sleep),
    batch(sleep),
    Q(`SET statement_timeout = 0; ${sleep}`),
    Q(`SELECT set_config('statement_timeout', '0', false), pg_sleep(600)`),
    Q(`${sleep}; COPY t TO STDOUT`),
    Q(`COPY t TO STDOUT; ${sleep}`),
    Q('DO $$ BEGIN LOOP RAISE NOTICE USING message = pg_sleep(0.05); END LOOP; END $$'),
  ];
  const work = (await clients(t, hasty.url, attempts.length, { statement_timeout: '0' })).map(async (client, n) => {
    t.equal(await client.result(attempts[n]), '57014', `attempt ${n}`);
    t.match(client.error, 'query_timeout_ms is 500');
    t.equal(await client.sql('SELECT 1'), '1');
  });
  const [writer] = await clients(t, await as('write', hasty.directUrl), 1);
  t.equal(await writer.sql(sleep), '57014', 'on the direct port too');
  await Promise.all(work);
});

t.test('a statement that catches the cancel request loses its connection and its backend', async (t) => {
  const [client] = await clients(t, hasty.url, 1);
  const stubborn = 'LOOP BEGIN PERFORM pg_sleep(600); EXCEPTION WHEN query_canceled THEN NULL; END; END LOOP';
  t.same(await client.send(Q(`DO $$ BEGIN ${stubborn}; END $$`)), ['E 57014', 'closed']);
  await until(
    'the backend is gone',
    async () => (await countBackends(node.serverUrl, "query ~ 'query_canceled'")) === 0,
  );
});

t.test('COPY and role admin on the direct port are exempt, and each statement has its own time', async (t) => {
  const [[out, into, piped], [admin]] = [await clients(t, hasty.url, 3), await clients(t, hasty.directUrl, 1)];
  await into.write(Q('BEGIN; COPY t FROM STDIN; ROLLBACK')).read('G');
  const naps = Array(20)
    .fill([B(''), E()])
    .flat();
  const results = await Promise.all([
    out.sql('BEGIN; COPY (SELECT pg_sleep(1)) TO STDOUT; COMMIT'),
    admin.sql('SELECT 1 FROM pg_sleep(1)'),
    piped.result(P('', 'SELECT FROM pg_sleep(0.05) WHERE random() < 0'), ...naps, SYNC),
  ]);
  t.same([...results, await into.result(copyData('1\n'), COPY_DONE)], ['ok', '1', 'ok', 'ok']);
});

t.test('the wire never cuts a result; with limit_wire_rows it fails the statement', async (t) => {
  const { url, name } = await workspace({ max_rows_per_query: 5 }, SCHEMA);
  const [client] = await clients(t, url, 1);
  t.equal(await client.sql('TABLE t'), '1,2,3,4,5,6,7,8,9,10');
  await account.post(`/workspaces/${name}/settings`, { limit_wire_rows: true });
  for (const send of [Q, batch]) {
    t.equal(await client.result(send('TABLE t LIMIT 5')), '1,2,3,4,5');
    t.equal(await client.result(send('TABLE t LIMIT 6')), '54000');
    t.equal(await client.result(send('DELETE FROM t RETURNING n')), '54000');
    t.equal(await client.result(send('SELECT count(*) FROM t')), '10', 'the write was rolled back');
  }
  t.equal(await client.sql('TABLE t LIMIT 3; SET work_mem = 999; TABLE t LIMIT 3'), '1,2,3,1,2,3');
  t.equal(await client.result(P('', 'TABLE t'), B(''), E('', 4), E('', 4), SYNC), '54000');
  t.equal(await client.sql('PREPARE p AS TABLE t; EXECUTE p'), '54000');
  t.equal(await client.sql('TABLE t; COPY t TO STDOUT'), '54000');
  t.equal((await client.send(Q('BEGIN; TABLE t'))).at(-1), 'Z E');
  t.same(await client.send(Q('ROLLBACK; SELECT 1 AS a')), ['C ROLLBACK', 'T a:23', 'D 1', 'C SELECT 1', 'Z I']);
});

t.test('pool_size bounds the backends, and a change needs no reconnect', async (t) => {
  const { url, name } = await workspace({ pool_size: 3 });
  const all = (await clients(t, url, 6)).map(({ raw }) => raw);
  t.equal(await peakOfSleepers(all, 5), 3);
  await account.post(`/workspaces/${name}/settings`, { pool_size: 1 });
  await until('one backend serves them all', async () => (await peakOfSleepers(all, 2)) === 1);
});

t.test('a client waits for a backend only so long, and one that idles in a transaction is ended', async (t) => {
  const { url } = await workspace({ pool_size: 1 }, SCHEMA);
  const [idler, waiter] = await clients(t, url, 2);
  await idler.sql('BEGIN; DELETE FROM t');
  waiter.write(Q('BEGIN'), batch('DELETE FROM t'));
  const [late] = await clients(t, url, 1);
  await until('it waits', () => metric('waiting_clients'));
  const answer = waiter.read('Z', 2);
  let answered = false;
  void answer.then(() => (answered = true));
  await until('the wait is over', async () => (await idler.sql('SELECT 1')) && answered);
  t.same(await answer, ['E 53300', 'Z I', 'E 53300', 'Z I']);
  t.same(await idler.read(), ['E 25P03', 'closed']);
  for (const client of [waiter, late]) t.equal(await client.sql('SELECT count(*) FROM t'), '10');
});

t.test('clients that only call nextval do not use up the pool', async (t) => {
  const { url } = await workspace({ pool_size: 1 }, 'CREATE SEQUENCE s');
  const values = await Promise.all((await clients(t, url, 4)).map((client) => client.sql("SELECT nextval('s')")));
  t.same(values.sort(), ['1', '2', '3', '4']);
});
