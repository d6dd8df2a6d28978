import { once } from 'node:events';
import t from 'tap';
import { int32 } from '../../proxy/engines/postgres/wire/encode.js';
import {
  parse,
  query as queryMessage,
  sync,
  untypedDefinition,
} from '../../proxy/engines/postgres/wire/frontend-messages.js';
import { connect, query } from '../support/postgres.js';
import { outcome, RawLogin } from '../support/raw-login.js';
import { until } from '../support/wait.js';
import { startCappedNode } from './capped-node.js';

const MB = 2 ** 20;
const MAX_CLIENTS = 20;
const { node, account, megabytes } = await startCappedNode(t, {
  TENANTRY_CLIENT_MEMORY_MB: '80',
  TENANTRY_MAX_CLIENTS: String(MAX_CLIENTS),
});
await account.workspace('shop', { ddl: 'CREATE TABLE items (name text)' });
const { url } = await account.tenant('acme', 'shop');
const bystander = await RawLogin.logIn((await account.tenant('globex', 'shop')).url);
t.teardown(() => bystander.close());

const header = (type: string, length: number) => Buffer.concat([Buffer.from(type), int32(length)]);
const padded = (bytes: number) => `SELECT 7 /*${'x'.repeat(bytes)}*/`;
const times = <Item>(count: number, make: (n: number) => Item) => Array.from({ length: count }, (_, n) => make(n));

async function logIn(t: { teardown(fn: () => void): void }) {
  const client = await until('there is room', () => RawLogin.logIn(url));
  t.teardown(() => client.close());
  return client;
}

/** `ok`, or the SQLSTATE of an error that the connection survives. */
async function send(client: RawLogin, ...messages: Buffer[]) {
  client.socket.write(Buffer.concat(messages));
  let result = 'ok';
  while (true) {
    const next = await client.next().catch((error) => {
      if (!error.code) throw error;
      result = error.code;
    });
    if (next?.type === 'Z') return result;
  }
}

const prepare = (name: string, text: string) => parse(name, untypedDefinition(text));

t.test('a start-up packet may fill 10,000 bytes', async (t) => {
  const begin = async (bytes: number) => {
    const client = await RawLogin.open(url);
    t.teardown(() => client.close());
    await client.requestTls();
    await client.start({ 'app.note': 'x'.repeat(bytes) });
    await client.scram();
    return client.query("SELECT length(current_setting('app.note'))");
  };
  t.equal(await begin(9_900), '9900');
  await t.rejects(begin(10_000), { code: '08P01' });
});

t.test('a message over its limit is refused on its header alone', async (t) => {
  const cases = [
    ...[...'QPBFd'].map((type) => [type, 257 * MB, '54000'] as const),
    ...[...'EDCSHcfX'].map((type) => [type, 65 * 1024, '08P01'] as const),
    ['Q', -1, '08P01'] as const,
  ];
  for (const [type, length, code] of cases) {
    const client = await logIn(t);
    client.socket.write(header(type, length));
    await t.rejects(client.next(), { code }, `${type} of ${length} bytes`);
    await client.closed;
  }
});

t.test('SQL text may be 16 MB long, and a longer one is passed over, not held', async (t) => {
  const client = await logIn(t);
  const before = await megabytes();
  client.socket.write(header('Q', 250 * MB + 5));
  const spaces = Buffer.alloc(MB, ' ');
  for (let sent = 0; sent < 250; sent++) if (!client.socket.write(spaces)) await once(client.socket, 'drain');
  const grown = (await megabytes()) - before;
  t.ok(grown < 150, `grew by ${grown} MB`);
  t.equal(await send(client, Buffer.of(0)), '54000');
  t.equal(await send(client, prepare('', padded(16 * MB)), sync), '54000');
  t.equal(await client.query(padded(16 * MB - 100)), '7');
});

t.test('a parameter may be far longer than SQL text', async (t) => {
  const client = await connect(url);
  t.teardown(() => client.end());
  t.same((await client.query('SELECT length($1::bytea)', [Buffer.alloc(40 * MB)])).rows, [{ length: 40 * MB }]);
});

t.test('a text with too many statements is refused, and nothing of it runs', async (t) => {
  const client = await logIn(t);
  const script = (count: number) => queryMessage(`INSERT INTO items VALUES ('a');${'SELECT;'.repeat(count)}`);
  t.equal(await send(client, script(200_001)), '54000');
  t.equal(await client.query('SELECT count(*) FROM items'), '0');
  t.equal(await send(client, script(10_000)), 'ok');
});

t.test('nesting is limited by PostgreSQL alone, and hides no DDL', async (t) => {
  const client = await logIn(t);
  const nested = (open: string, close: string, depth: number) => `${open.repeat(depth)} 7 ${close.repeat(depth)}`;
  t.equal(await client.query(`SELECT ${nested('(', ')', 2_000)}`), '7');
  t.match(await send(client, queryMessage(`SELECT ${nested('(', ')', 1_000_000)}`)), /^(42601|54001)$/);
  t.equal(await send(client, queryMessage(`${nested('/* ', ' */', 500_000)} DROP TABLE items`)), '42501');
});

t.test('a client may hold 10,000 prepared statements', async (t) => {
  const client = await logIn(t);
  t.equal(await send(client, ...times(10_000, (n) => prepare(`s${n}`, `SELECT ${n}`)), sync), 'ok');
  t.equal(await send(client, prepare('another', 'SELECT 1'), sync), '54000');
  t.equal(await send(client, queryMessage('PREPARE another AS SELECT 1')), '54000');
  t.equal(await client.query('EXECUTE s7'), '7');
  await client.query('DEALLOCATE s7');
  t.equal(await send(client, prepare('another', 'SELECT 1'), sync), 'ok');
});

t.test('prepared statements may fill 64 MB, and all clients together what the operator allows', async (t) => {
  const fill = async (client: RawLogin, count: number) => {
    const results: string[] = [];
    while (results.length < count)
      results.push(await send(client, prepare(`s${results.length}`, padded(7 * MB)), sync));
    return results;
  };
  const [largest, other] = [await logIn(t), await logIn(t)];
  t.same(await fill(largest, 10), [...Array(9).fill('ok'), '54000']);
  t.same(await fill(other, 3), ['ok', 'ok', 'ok']);
  await t.rejects(largest.next(), { code: '54000', message: /too much of the proxy's memory/ });
  t.equal(await other.query('EXECUTE s0'), '7');
});

t.test('texts that never end cannot fill the memory', async (t) => {
  const senders = await Promise.all(times(8, () => logIn(t)));
  const unfinished = Buffer.concat([header('Q', 15 * MB), Buffer.alloc(14 * MB, ' ')]);
  const farewells: string[] = [];
  for (const sender of senders) {
    sender.socket.write(unfinished);
    sender.next().catch(({ code }) => farewells.push(code));
  }
  await until('only five are left', () => farewells.length >= 3);
  t.same(farewells, ['54000', '54000', '54000']);
});

t.test('a client may change 1,000 settings', async (t) => {
  const client = await logIn(t);
  const setting = (count: number) => queryMessage(times(count, (n) => `SET app.s${n} = ${n};`).join(''));
  t.equal(await send(client, setting(1_001)), '54000');
  t.equal(await send(client, setting(1_000)), 'ok');
  t.equal(await send(client, queryMessage('SET app.another = 1')), '54000');
  t.equal(await client.query('SHOW app.s7'), '7');
});

t.test('a client that does not read holds up nobody, and its result is not held', async (t) => {
  const client = await logIn(t);
  const before = await megabytes();
  client.socket.pause().write(queryMessage("SELECT repeat('x', 1000000) FROM generate_series(1, 1000)"));
  const blocked = "SELECT FROM pg_stat_activity WHERE wait_event = 'ClientWrite'";
  await until('the backend waits', async () => (await query(node.serverUrl, blocked)).length);
  for (let count = 0; count < 200; count++) await bystander.query('SELECT 7');
  await until('it still waits', async () => (await query(node.serverUrl, blocked)).length);
  const grown = (await megabytes()) - before;
  t.ok(grown < 50, `grew by ${grown} MB`);
});

t.test('a process takes as many clients as the operator allows', async (t) => {
  const clients = await Promise.all(times(MAX_CLIENTS - 1, () => logIn(t)));
  await t.rejects(RawLogin.logIn(url), { code: '53300', message: /too many clients/ });
  clients[0].close();
  await until('there is room again', async () => (await outcome(url)) === 'ok');
});

t.test('none of this disturbed another tenant', async (t) => {
  t.equal(await bystander.query('SELECT 7'), '7');
});
