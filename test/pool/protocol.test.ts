import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { cstring, int32, message } from '../../proxy/engines/postgres/wire/encode.js';
import { countBackends, REAL_PID } from '../support/backends.js';
import { query } from '../support/postgres.js';
import { psql } from '../support/programs.js';
import { scratchFolder } from '../support/scratch.js';
import { until } from '../support/wait.js';
import { clients, install } from './installation.js';
import { B, batch, COPY_DONE, copyData, D, E, FLUSH, P, Q, SYNC } from './wire-client.js';

const { node, workspace, as, metric, sleeping } = await install(t);
const { url, directUrl } = await workspace({ pool_size: 1 }, 'CREATE UNLOGGED TABLE t (n int, body text)');
const residentMegabytes = () =>
  Number(/VmRSS:\s+(\d+)/.exec(readFileSync(`/proc/${node.process.pid}/status`, 'utf8'))![1]) / 1024;
const someoneWaits = () => until('a client waits', () => metric('waiting_clients'));

t.test('long pipelines of two clients on one backend are answered in order', async (t) => {
  const numbers = Array.from({ length: 500 }, (_, n) => n % 7);
  const pipeline = numbers.map((n, index) =>
    index % 3 ? batch('SELECT 60 / $1::int', [`${n}`]) : Q(`SELECT 60 / ${n}`),
  );
  const work = (await clients(t, url, 2)).map(async (client) => {
    const lines = await client.write(...pipeline).read('Z', numbers.length);
    t.same(
      lines.filter((line) => /^[DE] /.test(line)),
      numbers.map((n) => (n ? `D ${60 / n}` : 'E 22012')),
    );
  });
  await Promise.all(work);
});

t.test('large values that cross in both directions at once arrive unmixed', async (t) => {
  const work = (await clients(t, directUrl, 4)).map(async (client) => {
    const values = [3, 70_000, 20, 900_000, 9_000, 300_000].map((size) => randomBytes(size).toString('hex'));
    const lines = await client
      .write(...values.map((value) => batch('SELECT $1::text', [value])))
      .read('Z', values.length);
    t.ok(lines.filter((line) => line[0] === 'D').join() === values.map((value) => `D ${value}`).join());
  });
  await Promise.all(work);
});

t.test('a batch keeps its backend from Flush to Sync', async (t) => {
  const [client, other] = await clients(t, url, 2);
  client.write(P('', 'SELECT generate_series(1, 3)'), B('', [], 'p'), E('p', 2), FLUSH);
  t.same(await client.read('s'), ['1', '2', 'D 1', 'D 2', 's']);
  const waiting = other.sql('SELECT 1');
  await someoneWaits();
  t.same(await client.send(E('p', 2), SYNC), ['D 3', 'C SELECT 1', 'Z I']);
  t.equal(await waiting, '1');
});

t.test('COPY ends well, by an error, by CopyFail and by a vanished client', async (t) => {
  const [client, other] = await clients(t, url, 2);
  const copy = 'COPY t (n) FROM STDIN';
  const rows = [copyData('1\n2'), copyData('2\n'), COPY_DONE];
  t.same(await client.send(Q(`${copy}; ${copy}`), ...rows, ...rows), ['G', 'C COPY 2', 'G', 'C COPY 2', 'Z I']);
  t.same(await client.send(batch(copy), ...rows, SYNC), ['1', '2', 'n', 'G', 'C COPY 2', 'Z I']);
  t.same(await client.send(Q(copy), copyData('x\n')), ['G', 'E 22P02', 'Z I']);
  t.same(await client.send(...rows, Q(copy), message('f', cstring('no'))), ['G', 'E 57014', 'Z I']);
  await client.write(batch(copy)).read('G');
  t.same(await client.write(copyData('x\n')).read('E'), ['E 22P02']);
  t.same(await client.send(...rows, SYNC), ['Z I']);
  t.same(await client.send(Q('COPY (SELECT sum(n) FROM t) TO STDOUT')), ['H', 'd 69\n', 'c', 'C COPY 1', 'Z I']);
  await client.write(Q(copy), copyData('5\n')).read('G');
  client.close();
  t.equal(await other.sql('SELECT sum(n) FROM t'), '69');
});

t.test('a cancel request stops a running or a waiting statement, and the connection lives on', async (t) => {
  const [client, other] = await clients(t, url, 2);
  const running = client.sql('SELECT pg_sleep(60) AS first');
  await sleeping('first');
  const waiting = other.result(batch('SELECT 1'));
  await someoneWaits();
  await other.cancel();
  t.equal(await waiting, '57014');
  await client.cancel();
  t.equal(await running, '57014');
  t.same([await client.sql('SELECT 1'), await other.sql('SELECT 2')], ['1', '2']);
});

t.test('a cancel request that comes as its statement ends never strikes the next client', async (t) => {
  const [client, other] = await clients(t, url, 2);
  const outcomes = new Set<string>();
  for (let round = 0; round < 60; round++) {
    const [, theirs] = await Promise.all([
      client.sql(`SELECT pg_sleep(${round % 6} / 1000.0)`),
      other.sql('SELECT 1 FROM pg_sleep(0.01)'),
      client.cancel(),
    ]);
    outcomes.add(theirs);
  }
  t.same([...outcomes], ['1']);
});

t.test("a vanished client's statement is stopped, but one sent with Terminate is run", async (t) => {
  const [gone, polite, other] = await clients(t, url, 3);
  gone.write(Q('SELECT pg_sleep(600) AS orphan'));
  await sleeping('orphan');
  gone.close();
  await until('it has stopped', async () => (await countBackends(node.serverUrl, "query LIKE '%orphan%'")) === 0);
  await polite.sql('BEGIN');
  polite.raw.socket.end(Buffer.concat([Q("INSERT INTO t VALUES (0, 'last words'); COMMIT"), message('X')]));
  t.equal(await other.sql('SELECT body FROM t WHERE n = 0'), 'last words');
});

t.test('a value that is read slowly does not pile up in the proxy', async (t) => {
  const [client] = await clients(t, url, 1);
  const { socket } = client.raw;
  const size = 300 << 20;
  const before = residentMegabytes();
  socket.removeAllListeners('data').pause();
  client.write(Q(`SELECT repeat(repeat('x', 1024), ${size >> 10})`));
  await until('the server is held up', () => countBackends(node.serverUrl, "wait_event = 'ClientWrite'"));
  let [received, peak] = [0, 0];
  for await (const chunk of socket) {
    if (received >> 23 !== (received + chunk.length) >> 23) peak = Math.max(peak, residentMegabytes());
    received += chunk.length;
    if (received > size) break;
  }
  t.ok(received > size && peak - before < 100, `grew by ${peak - before} MB`);
});

t.test('a client that sends faster than its server reads is held up', async (t) => {
  const [[client], [blocker]] = [await clients(t, url, 1), await clients(t, directUrl, 1)];
  await blocker.sql("CREATE UNLOGGED TABLE sink (body text CHECK (pg_advisory_xact_lock(9)::text = ''))");
  await blocker.sql('SELECT pg_advisory_lock(9)');
  await client.write(Q('COPY sink FROM STDIN')).read('G');
  const { socket } = client.raw;
  const megabyte = copyData(`${'x'.repeat(1023)}\n`.repeat(1024));
  let sent = 0;
  const sending = (async () => {
    for (; sent < 64; sent++) if (!socket.write(megabyte)) await once(socket, 'drain');
  })();
  let [last, still] = [-1, 0];
  await until('the sender stands still', () => {
    [last, still] = [sent, sent === last ? still + 1 : 0];
    return still > 8;
  });
  t.ok(sent < 48, `${sent} MB are on their way`);
  await blocker.sql('SELECT pg_advisory_unlock(9)');
  await sending;
  t.same(await client.send(COPY_DONE), ['C COPY 65536', 'Z I']);
});

t.test('large objects go in and out by FunctionCall, and the backend returns to the pool', async (t) => {
  const [from, to] = ['from', 'to'].map((name) => join(scratchFolder(), name));
  writeFileSync(from, randomBytes(300_000));
  const pins = await metric('pins_total');
  t.match(await psql(url, `\\lo_import ${from}`, `\\lo_export :LASTOID ${to}`), { code: 0 });
  t.ok(readFileSync(to).equals(readFileSync(from)));
  t.equal(await metric('pins_total'), pins);
  t.match(await psql(await as('read', url), `\\lo_import ${from}`), { code: 1, stderr: /42501/ });
});

t.test('a client of the direct port has one backend, which ends with it', async (t) => {
  const [client, other] = await clients(t, directUrl, 2);
  const pid = await client.sql('SELECT pg_backend_pid()');
  t.not(await other.sql('SELECT pg_backend_pid()'), pid);
  await client.send(P('s', 'SELECT pg_backend_pid()'), D('S', 's'), SYNC);
  t.equal(await client.result(B('s'), E(), SYNC), pid);
  client.close();
  await until('it is gone', async () => (await countBackends(node.serverUrl, `pid = ${pid}`)) === 0);
});

t.test('a backend that is ended takes along only a client that has something on it', async (t) => {
  const [client] = await clients(t, url, 1);
  const terminate = (pid: string) => query(node.serverUrl, 'SELECT pg_terminate_backend($1, 60000)', [pid]);
  await terminate(await client.sql(REAL_PID));
  await terminate(await client.sql(`BEGIN; ${REAL_PID}`));
  t.same(await client.read(), ['E 57P01', 'closed']);
});

t.test('a malformed or oversized message is refused, and harms no other client', async (t) => {
  const header = (type: string, length: number) => Buffer.concat([Buffer.from(type), int32(length)]);
  for (const [bytes, sqlstate] of [
    [message('?'), '08P01'],
    [header('Q', 3), '08P01'],
    [header('Q', -1), '08P01'],
    [header('S', 1 << 20), '08P01'],
    [message('Q', Buffer.from('SELECT 1')), '08P01'],
    [message('P', Buffer.from('name')), '08P01'],
    [message('E', cstring('')), '08P01'],
    [Buffer.concat([P('', 'SELECT 1'), message('B', cstring(''), cstring(''), int32(77)), SYNC]), '08P01'],
    [header('Q', 1 << 29), '54000'],
  ] as const) {
    const [client] = await clients(t, url, 1);
    t.equal(await client.result(bytes), sqlstate, bytes.toString('hex'));
  }
  const [client] = await clients(t, url, 1);
  t.equal(await client.sql(`SELECT '${'x'.repeat(17 << 20)}'`), '54000');
  t.equal(await client.sql(`SELECT length('${'x'.repeat(2 << 20)}')`), `${2 << 20}`);
});
