import fc from 'fast-check';
import t from 'tap';
import { countBackends } from '../support/backends.js';
import { connect, query, withParts } from '../support/postgres.js';
import { until } from '../support/wait.js';
import { clients, install } from './installation.js';
import { batch, Q, WireClient } from './wire-client.js';

const { node, account, workspace, tenant } = await install(t, { TENANTRY_MAX_BACKENDS: '8' });
const SCHEMA = `
  CREATE TABLE note (body text UNIQUE DEFERRABLE INITIALLY DEFERRED);
  CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NOTIFY a, 'trigger'; RETURN NEW; END $$;
  CREATE TRIGGER tell AFTER INSERT ON note FOR EACH ROW EXECUTE FUNCTION tell()`;
const { url } = await workspace({ pool_size: 2 }, SCHEMA);
const SHARED = "application_name = 'tenantry listener'";
const noneListens = () => until('nobody listens', async () => (await countBackends(node.serverUrl, SHARED)) === 0);

t.test('many listeners share one backend, leave the pool free, and hear while idle', async (t) => {
  const listeners = await clients(t, url, 12);
  for (const [index, client] of listeners.entries()) await client.sql(`LISTEN news; LISTEN "Own ""${index}"""`);
  t.equal(await countBackends(node.serverUrl, SHARED), 1);
  const senders = await clients(t, url, 2);
  for (const sender of senders) t.equal(await sender.sql('BEGIN'), 'ok');
  await senders[0].sql(`NOTIFY "Own ""3""", 'only you'; NOTIFY news, 'all'; COMMIT`);
  t.same(await listeners[3].read('A'), ['A Own "3" only you']);
  for (const client of listeners) t.same(await client.read('A'), ['A news all']);
  for (const client of listeners.slice(6)) client.close();
  for (const client of listeners.slice(0, 6)) await client.sql('UNLISTEN *');
  await noneListens();
});

t.test('random transactions with LISTEN, UNLISTEN and NOTIFY are answered as by PostgreSQL', async (t) => {
  await query(node.serverUrl, 'CREATE DATABASE plain');
  const plainUrl = withParts(node.serverUrl, { pathname: 'plain' });
  await query(plainUrl, SCHEMA);
  const statement = fc.constantFrom(
    ...['a', 'b'].flatMap((name) => [`LISTEN ${name}`, `LISTEN ${name}`, `UNLISTEN ${name}`, `NOTIFY ${name}, 'own'`]),
    ...['UNLISTEN *', 'DISCARD ALL', 'BEGIN', 'BEGIN', 'COMMIT', 'ROLLBACK', 'COMMIT AND CHAIN', 'SELECT 1/0'],
    ...['SAVEPOINT s', 'ROLLBACK TO s', 'RELEASE s', "INSERT INTO note VALUES ('twice'), ('twice')"],
    'INSERT INTO note VALUES (NULL)',
  );
  const own = fc.oneof(statement, fc.constant('SELECT * FROM pg_listening_channels() ORDER BY 1'));
  const turn = fc.oneof(
    fc.record({ own: fc.constant(true), sql: own, extended: fc.boolean() }),
    fc.record({ own: fc.constant(true), sql: own, extended: fc.boolean() }),
    fc.record({
      own: fc.constant(true),
      sql: fc.array(statement, { maxLength: 3 }).map((all) => all.join(';')),
      extended: fc.constant(false),
    }),
    fc.record({
      own: fc.constant(false),
      sql: fc.constantFrom("NOTIFY a, 'far'", "NOTIFY b, 'far'"),
      extended: fc.boolean(),
    }),
  );
  let heard = 0;
  const play = async (to: string, turns: { own: boolean; sql: string; extended: boolean }[]) => {
    const [listener, other] = await Promise.all([WireClient.connect(to), WireClient.connect(to)]);
    const story: string[] = [];
    let pending = '';
    for (const { own, sql, extended } of [...turns, { own: true, sql: 'ROLLBACK', extended: false }]) {
      // Whether a new channel brings what was committed just before is left open by PostgreSQL's manual.
      const since = `${pending};${sql}`;
      if (/\bLISTEN/.test(since) && /far|(NOTIFY|INSERT).*COMMIT.*\bLISTEN/.test(since)) continue;
      const lines = await (own ? listener : other).send(extended ? batch(sql) : Q(sql));
      pending = (own ? lines.at(-1) === 'Z I' : pending === '') ? '' : since;
      // One that comes while the client is idle may be read before or after the next statement's own replies.
      const notifications = lines.filter((line) => line[0] === 'A');
      heard += notifications.length;
      story.push(`${sql}: ${lines.filter((line) => line[0] !== 'A')} ${notifications}`);
      if (!own) story.push(`${(await listener.send(Q(''))).sort((a, b) => a[0].localeCompare(b[0]))}`);
    }
    for (const client of [listener, other]) client.close();
    return story.join('\n');
  };
  const property = fc.asyncProperty(fc.array(turn, { maxLength: 40, size: 'max' }), async (turns) => {
    const [wanted, got] = await Promise.all([play(plainUrl, turns), play(url, turns)]);
    if (got !== wanted) throw new Error(`PostgreSQL:\n${wanted}\nproxy:\n${got}`);
  });
  const numRuns = Math.ceil(Number(process.env.FUZZ_RUNS ?? 1000) / 25);
  const { errorInstance } = await fc.check(property, {
    numRuns,
    seed: Number(process.env.FUZZ_SEED ?? 1),
    endOnFailure: true,
  });
  t.equal((errorInstance as Error | null)?.message, undefined);
  t.ok(heard > numRuns, `${heard} notifications`);
});

t.test('a LISTEN hears from its commit on, and only between transactions', async (t) => {
  const [listener, other] = await clients(t, url, 2);
  await listener.sql('BEGIN; LISTEN late');
  await other.sql("LISTEN late; NOTIFY late, 'too early'");
  t.same(await listener.send(Q("NOTIFY late, 'own'; COMMIT")), ['C NOTIFY', 'C COMMIT', 'A late own', 'Z I']);
  await listener.sql('BEGIN');
  await other.sql("NOTIFY late, '1'; NOTIFY late, '2'");
  t.same(await listener.send(Q('')), ['I', 'Z T']);
  t.same(await listener.send(Q('ROLLBACK')), ['C ROLLBACK', 'A late 1', 'A late 2', 'Z I']);
});

t.test("a listener knows its own triggers' notifications from others'", async (t) => {
  const listener = await connect(url);
  t.teardown(() => listener.end());
  const own: boolean[] = [];
  listener.on('notification', ({ processId }) => own.push(processId === (listener as any).processID));
  await listener.query('LISTEN a');
  for (let round = 0; round < 2; round++) {
    await listener.query('INSERT INTO note VALUES ($1)', [null]);
    await query(url, 'INSERT INTO note VALUES (NULL)');
  }
  await listener.query('SELECT 1');
  t.same(own, [true, false, true, false]);
});

t.test('a listener gets text in its own encoding', async (t) => {
  const [latin] = await clients(t, url, 1, { client_encoding: 'LATIN1' });
  await latin.sql('LISTEN news');
  await query(url, "NOTIFY news, 'é'");
  t.equal((await latin.raw.next()).body.toString('latin1', 4), 'news\0é\0');
});

t.test('a listener that takes nothing is ended, and the others hear all', async (t) => {
  const [stuck, sender] = await clients(t, url, 2);
  const healthy = await connect(url);
  t.teardown(() => healthy.end());
  let count = 0;
  healthy.on('notification', () => count++);
  await healthy.query('LISTEN flood');
  await stuck.sql('LISTEN flood; COMMIT; BEGIN');
  for (let round = 1; round <= 5; round++) {
    await sender.sql("SELECT count(pg_notify('flood', n || repeat('x', 7900))) FROM generate_series(1, 500) n");
    await until('all are heard', () => count === 500 * round);
  }
  t.same(await stuck.read(), ['E 54000', 'closed']);
});

t.test('listeners are closed when the shared backend is lost, so that they know of the gap', async (t) => {
  const [listener, bystander] = await clients(t, url, 2);
  await listener.sql('LISTEN news');
  await query(node.serverUrl, `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE ${SHARED}`);
  t.same(await listener.read(), ['E 57P01', 'closed']);
  t.equal(await bystander.sql('LISTEN news'), 'ok');
});

t.test(
  'with a listener on more databases than the budget has backends, the surplus is refused and all are served',
  async (t) => {
    await noneListens();
    const { blueprint } = await tenant({}, 'CREATE TABLE note ()');
    const all: WireClient[] = [];
    for (let n = 0; n < 9; n++) all.push(...(await clients(t, (await account.tenant(`many${n}`, blueprint)).url, 1)));
    const answers = await Promise.all(all.map((client) => client.sql('LISTEN news')));
    t.same(answers.toSorted(), [...Array(5).fill('53300'), ...Array(4).fill('ok')]);
    t.match(all[answers.indexOf('53300')].error, `direct port (${node.directPort})`);
    for (const [index, client] of all.entries()) {
      const heard = answers[index] === 'ok' ? ['A news'] : [];
      t.same(await client.send(Q('NOTIFY news')), ['C NOTIFY', ...heard, 'Z I']);
    }
  },
);
