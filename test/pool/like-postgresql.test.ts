import { readFileSync } from 'node:fs';
import t from 'tap';
import { terminate } from '../../proxy/engines/postgres/wire/frontend-messages.js';
import { connect, query, startPostgres, withParts } from '../support/postgres.js';
import { pgProgram, run } from '../support/programs.js';
import { RawLogin } from '../support/raw-login.js';
import { until } from '../support/wait.js';
import { clients, install } from './installation.js';
import { batch, Q, WireClient } from './wire-client.js';

const { node, account, workspace, tenant } = await install(t);
const SCHEMA = 'CREATE TABLE note (body text)';
const { url } = await workspace({ pool_size: 1 }, SCHEMA);
const willing = await startPostgres({ max_prepared_transactions: 5, fsync: 'off' });
await node.operator.post('/servers', { url: willing.url, region: 'far', kind: 'shared' });
const acme = await tenant({}, SCHEMA);

t.test('PREPARE TRANSACTION fails and ends its transaction, even where the server would allow it', async (t) => {
  const far = await account.tenant('far', acme.blueprint, { region: 'far' });
  for (const to of [url, far.url, withParts(far.url, { port: String(node.directPort) })]) {
    const [client] = await clients(t, to, 1);
    const sql = "PREPARE TRANSACTION 'x'";
    t.same(await client.send(Q(`BEGIN; INSERT INTO note VALUES ('a'); ${sql}`)), [
      'C BEGIN',
      'C INSERT 0 1',
      'E 55000',
      'Z I',
    ]);
    await client.sql('BEGIN');
    t.same((await client.send(batch(sql))).slice(-2), ['E 55000', 'Z I']);
    t.same(await client.send(Q(sql)), ['N 25P01', 'C ROLLBACK', 'Z I']);
    t.equal(await client.sql('SELECT count(*) FROM note'), '0');
  }
  t.same(await query(willing.url, 'TABLE pg_prepared_xacts'), []);
});

t.test('the statements before a refused one run, and none after it', async (t) => {
  for (const to of [url, acme.url]) {
    const [client] = await clients(t, to, 1);
    const insert = (body: string) => `INSERT INTO note VALUES ('${body}')`;
    const answer = await client.send(Q(`BEGIN; ${insert('kept')}; COMMIT; CHECKPOINT; ${insert('late')}`));
    t.same(answer, ['C BEGIN', 'C INSERT 0 1', 'C COMMIT', 'E 42501', 'Z I']);
    t.match(client.error, 'CHECKPOINT');
    t.same(await client.send(Q(`${insert('undone')}; CREATE ROLE r`)), ['C INSERT 0 1', 'E 42501', 'Z I']);
    t.same(await client.send(Q('BEGIN; CHECKPOINT')), ['C BEGIN', 'E 42501', 'Z E']);
    t.equal(await client.sql('ROLLBACK; DELETE FROM note RETURNING body'), 'kept');
  }
});

t.test('start-up settings are judged by the server while every backend is busy', async (t) => {
  const [busy] = await clients(t, url, 1);
  await busy.sql('BEGIN');
  const [spelt] = await clients(t, url, 1, { client_encoding: 'utf-8', DateStyle: 'german' });
  t.has(spelt.parameters, { client_encoding: 'UTF8', DateStyle: 'German, DMY' });
  await t.rejects(WireClient.connect(url, { TimeZone: 'No/Where' }), { code: '22023' });
  await t.rejects(WireClient.connect(url, { options: '-c no_such=1' }), { code: '42704' });
});

t.test('a Terminate at any step of a login is met by a silent close', async (t) => {
  const steps = [
    async () => {},
    (raw: RawLogin) => raw.requestTls(),
    async (raw: RawLogin) => {
      await raw.requestTls();
      await raw.start();
    },
  ];
  for (const step of steps) {
    const raw = await RawLogin.open(url);
    await step(raw);
    raw.socket.write(terminate);
    const read = async () => {
      while (true) await raw.next();
    };
    t.equal(await read().catch((error) => error.body), undefined);
  }
});

t.test("the manual's pg_dump takes what row-level security shows", async (t) => {
  const guarded = await tenant(
    {},
    `${SCHEMA}; ALTER TABLE note ENABLE ROW LEVEL SECURITY;
     CREATE POLICY own ON note USING (body = current_setting('app.user', true)) WITH CHECK (true)`,
  );
  await query(guarded.url, "INSERT INTO note VALUES ('ann'), ('bob')");
  const manual = readFileSync('docs/engines/postgres.md', 'utf8');
  const [, PGOPTIONS, flags] = /^PGOPTIONS='(.*)' pg_dump (.*) "\$CONNECTION_STRING"$/m.exec(manual)!;
  const dump = await run(pgProgram('pg_dump'), [...flags.split(' '), guarded.url], { env: { PGOPTIONS } });
  t.match(dump, { code: 0, stdout: /FROM stdin;\nann\n\\\./ });
});

t.test('a listener hears every notification once and in order through a live move', async (t) => {
  const [listener, sender] = [await connect(acme.url), await connect(acme.url)];
  t.teardown(() => Promise.all([listener.end(), sender.end()]));
  const heard: number[] = [];
  listener.on('notification', ({ payload }) => heard.push(Number(payload)));
  await listener.query('LISTEN news');
  let [sent, moving] = [0, true];
  const sending = (async () => {
    while (moving) await sender.query(`BEGIN; NOTIFY news, '${sent++}'; SELECT pg_sleep(0.02); COMMIT`);
  })();
  const before = await node.physicalUrl(acme.url);
  await account.patch(`/tenants/${acme.tenant_id}/isolation`, {
    blueprint: acme.blueprint,
    isolation_level: 1,
    region: 'far',
  });
  await until('it has moved', async () => (await node.physicalUrl(acme.url)) !== before);
  const atMove = sent;
  await until('more are sent', () => sent > atMove + 3);
  moving = false;
  await sending;
  t.same((await listener.query('SELECT * FROM pg_listening_channels()')).rows, [{ pg_listening_channels: 'news' }]);
  t.same(heard, [...Array(sent).keys()]);
});
