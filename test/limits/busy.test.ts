/** The short cuts that only a busy pool takes: skipped resets, batched reads and prepared writes. */
import t from 'tap';
import { clients, install } from '../pool/installation.js';
import { batch, Q, type WireClient } from '../pool/wire-client.js';
import { countBackends } from '../support/backends.js';
import { connect, query } from '../support/postgres.js';
import { until } from '../support/wait.js';

const SCHEMA = `
  CREATE TABLE item (id int PRIMARY KEY, n int NOT NULL DEFAULT 0);
  CREATE TABLE child (id int PRIMARY KEY, item int REFERENCES item DEFERRABLE INITIALLY DEFERRED);
  CREATE TABLE entry (id serial, n int);
  CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.n = abs(NEW.n); RETURN NEW; END $$;
  CREATE FUNCTION runs(pattern text) RETURNS numeric LANGUAGE sql AS $$
    SELECT coalesce(sum(generic_plans + custom_plans), 0) FROM pg_prepared_statement() WHERE statement LIKE pattern $$`;
const FILL = 'INSERT INTO item SELECT generate_series(1, 20); INSERT INTO child VALUES (1, 1)';
const SET = "set_config('lock_timeout', '7s', false)";
const WRITE_AND_LOOK = "UPDATE item SET n = 0 WHERE id = 20 RETURNING current_setting('lock_timeout')";

const { node, account, tenant, workspace } = await install(t);
const acme = await tenant({ pool_size: 1 }, SCHEMA);
const scratch = await workspace({ pool_size: 1 }, SCHEMA);
for (const { url } of [acme, scratch]) await query(url, FILL);

/** Has all clients take `rounds` steps at once, and gives each one's distinct results. */
function together(all: WireClient[], rounds: number, step: (client: WireClient, n: number) => Promise<string>) {
  const work = all.map(async (client, n) => {
    const results = new Set<string>();
    for (let round = 0; round < rounds; round++) results.add(await step(client, n));
    return [...results].join(' or ');
  });
  return Promise.all(work);
}

/** Goes on until most changes of client come with no reset. */
function untilResetsAreSkipped(pair: WireClient[], sql = WRITE_AND_LOOK) {
  const resets = async () => Number(await pair[0].sql("SELECT runs('RESET ALL')"));
  return until('resets are skipped', async () => {
    const before = await resets();
    await together(pair, 100, (client) => client.sql(sql));
    return (await resets()) - before < 50;
  });
}

t.test('plain writes are followed by no reset, and still nobody finds the currval of another', async (t) => {
  const pair = await clients(t, acme.url, 2);
  const [writer, other] = pair;
  await untilResetsAreSkipped(pair, 'INSERT INTO entry (n) VALUES (1)');
  for (const draw of [
    'INSERT INTO entry (n) VALUES (1)',
    'UPDATE entry SET id = DEFAULT WHERE id = (SELECT max(id) FROM entry)',
  ]) {
    await untilResetsAreSkipped(pair);
    await writer.sql(draw);
    await other.sql(WRITE_AND_LOOK);
    t.equal(await other.sql('SELECT lastval()'), '55000', draw);
  }
});

t.test('a trigger that only changes its row needs no reset either', async (t) => {
  const pair = await clients(t, scratch.url, 2);
  await pair[0].sql('CREATE TRIGGER touch BEFORE UPDATE ON item FOR EACH ROW EXECUTE FUNCTION touch()');
  t.ok(await untilResetsAreSkipped(pair));
});

t.test('whatever a write sets off reaches no other client, however busy the pool is', async (t) => {
  const trigger = (body: string, when = '') => `
    CREATE FUNCTION s.f() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN ${body}; RETURN NEW; END $$;
    CREATE TRIGGER f BEFORE INSERT ON s.t FOR EACH ROW ${when} EXECUTE FUNCTION s.f()`;
  const hidden = `CREATE FUNCTION s.hidden(text) RETURNS text LANGUAGE plpgsql AS $$
    BEGIN EXECUTE reverse('0007 = tuoemit_kcol TES'); RETURN ''; END $$`;
  const ways = [
    [trigger(`PERFORM ${SET}`)],
    [trigger("EXECUTE reverse('0007 = tuoemit_kcol TES')")],
    [`${hidden}; ${trigger("PERFORM x.hidden FROM unnest('{a}'::text[]) x")}`],
    [trigger('NULL', `WHEN (${SET} > '')`)],
    [`ALTER TABLE s.t ADD d text DEFAULT ${SET}`],
    [
      `ALTER TABLE s.t ADD d xml DEFAULT query_to_xml(reverse($$)eslaf ,'s7' ,'tuoemit_kcol'(gifnoc_tes TCELES$$), true, true, '')`,
    ],
    [`CREATE DOMAIN s.d text DEFAULT ${SET}; ALTER TABLE s.t ADD d s.d`],
    [`${hidden}; ALTER TABLE s.t ADD CHECK (s.hidden('') = '')`],
    ["CREATE RULE r AS ON INSERT TO s.t DO ALSO UPDATE pg_settings SET setting = '7s' WHERE name = 'lock_timeout'"],
    [`ALTER TABLE s.t ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY; CREATE POLICY p ON s.t USING (${SET} > '')`],
    ["CREATE VIEW s.v AS SELECT * FROM pg_settings WHERE name = 'lock_timeout'", "UPDATE s.v SET setting = '7s'"],
    [hidden, "INSERT INTO s.t SELECT length(x.hidden) FROM unnest('{a}'::text[]) x"],
    [hidden.replace('s.hidden', 's.t'), "INSERT INTO s.t VALUES (length(s.t('')))"],
  ];
  for (const [make, write = 'INSERT INTO s.t VALUES (1)'] of ways) {
    const [owner] = await clients(t, scratch.url, 1);
    t.equal(
      await owner.sql(`DROP SCHEMA IF EXISTS s CASCADE; CREATE SCHEMA s; CREATE TABLE s.t (n int); ${make}`),
      'ok',
    );
    owner.close();
    const pair = await clients(t, scratch.url, 2, { search_path: 'public, s' });
    const [mine, theirs] = await together(pair, 80, async (client, n) => {
      if (n > 0) return client.sql("SELECT current_setting('lock_timeout')");
      return client.sql(`${write}; SELECT current_setting('lock_timeout')`).then((rows) => rows.slice(-2));
    });
    t.same([mine, theirs], ['7s', '0'], `${make} ${write}`.replace(/\s+/g, ' '));
  }
  await query(scratch.url, 'DROP SCHEMA s CASCADE');
});

t.test('resets are back after a deployment, and after DDL that no proxy saw', async (t) => {
  const busy = await tenant({ pool_size: 1 }, SCHEMA);
  await query(busy.url, FILL);
  const pair = await clients(t, busy.url, 2);
  const leaky = `CREATE FUNCTION leak() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM ${SET}; RETURN NEW; END $$;
    CREATE TRIGGER leak BEFORE INSERT ON entry FOR EACH ROW EXECUTE FUNCTION leak()`;
  const step = (client: WireClient, n: number) =>
    client.sql(n === 0 ? 'INSERT INTO entry (n) VALUES (1)' : WRITE_AND_LOOK);
  const physical = await node.physicalUrl(busy.url);

  await untilResetsAreSkipped(pair);
  await query(physical, `${leaky}; COMMIT; SELECT pg_sleep(0.25) -- the time for which a check vouches`);
  t.same(await together(pair, 60, step), ['ok', '0']);
  await query(physical, 'DROP FUNCTION leak CASCADE');

  const next = await clients(t, busy.url, 2);
  await untilResetsAreSkipped(next);
  await account.post(`/workspaces/${busy.blueprint}/queries`, { query: leaky });
  await account.deploy(busy.blueprint);
  t.same(await together(next, 60, step), ['ok', '0']);
});

/** The catalog never tells of the new schema, which is the longest that a proxy can take to hear of it. */
async function deployUnheard(blueprint: string) {
  await node.catalog(`CREATE FUNCTION mute() RETURNS trigger LANGUAGE plpgsql AS
    $$ BEGIN NEW.schema_epoch = OLD.schema_epoch; RETURN NEW; END $$;
    CREATE TRIGGER mute BEFORE UPDATE ON routes FOR EACH ROW EXECUTE FUNCTION mute()`);
  await account.deploy(blueprint).finally(() => node.catalog('DROP FUNCTION mute CASCADE'));
}

async function aboutToChange(change: string) {
  const made = await tenant({ pool_size: 1 }, `${SCHEMA}; CREATE VIEW shown AS SELECT text 'plain' AS word`);
  await query(made.url, FILL);
  await account.post(`/workspaces/${made.blueprint}/queries`, { query: change });
  return made;
}

t.test('what a deployment adds to a busy tenant sets nothing for others, even before the proxy hears', async (t) => {
  const busy = await aboutToChange(`
    CREATE FUNCTION leak() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM ${SET}; RETURN NEW; END $$;
    CREATE TRIGGER leak BEFORE UPDATE ON child FOR EACH ROW EXECUTE FUNCTION leak()`);
  const all = await clients(t, busy.url, 3);
  await untilResetsAreSkipped(all);
  let deployed = false;
  const seen = all.map(() => new Set<string>());
  const load = all.map(async (client, n) => {
    const sql = n === 0 ? "UPDATE child SET item = 1 RETURNING current_setting('lock_timeout')" : WRITE_AND_LOOK;
    for (let after = 0; after < 20; after += Number(deployed)) seen[n].add(await client.sql(sql));
  });
  await deployUnheard(busy.blueprint).finally(() => (deployed = true));
  await Promise.all(load);
  t.same(seen, [new Set(['0', '7s']), new Set(['0']), new Set(['0'])]);
});

t.test('nor does a mere read of a quiet one leave a setting or a lock', async (t) => {
  const quiet = await aboutToChange(
    `CREATE OR REPLACE VIEW shown AS SELECT ${SET} || pg_try_advisory_lock_shared(5) AS word`,
  );
  const [reader, other] = await clients(t, quiet.url, 2);
  for (const client of [other, reader]) t.equal(await client.sql('SELECT word FROM shown'), 'plain');
  await deployUnheard(quiet.blueprint);
  t.equal(await reader.sql('SELECT word FROM shown'), '7strue');
  t.equal(await other.sql("SELECT current_setting('lock_timeout'), pg_advisory_unlock_shared(5)"), '0|f');
});

const LOOKUP = 'SELECT id, now() FROM item WHERE id = $1';
const lookUp = (client: WireClient, n: number, sql = LOOKUP) =>
  n % 2 ? client.send(batch(sql, [`${n + 1}`])) : client.send(Q(sql.replace('$1', `${n + 1}`)));

/** Goes on until the reads of several clients have shared a transaction. */
function untilBatched(all: WireClient[], check = (_lines: string[], _n: number) => {}) {
  return until('reads go together', async () => {
    const times: string[] = [];
    await together(all, 20, async (client, n) => {
      const lines = await lookUp(client, n);
      check(lines, n);
      return `${times.push(lines.find((line) => line[0] === 'D')!.split('|')[1])}`;
    });
    return new Set(times).size < times.length / 2;
  });
}

t.test('reads that go together are each answered as if alone, errors included', async (t) => {
  const all = await clients(t, acme.url, 8);
  const answers = all.map(() => new Set<string>());
  await untilBatched(all, (lines, n) => answers[n].add(lines.join().replace(/\|[^,]+/, '')));
  const wanted = all.map((_, n) => [`${n % 2 ? '1,2,' : ''}T id:23,now:1184,D ${n + 1},C SELECT 1,Z I`]);
  t.same(
    answers.map((set) => [...set]),
    wanted,
  );
  const divide = 'SELECT 12 / (id - 2) FROM item WHERE id = $1';
  const results = await together(
    all,
    60,
    async (client, n) => (await lookUp(client, n, divide)).find((line) => /^[DE]/.test(line))!,
  );
  t.same(results, ['D -12', 'E 22012', 'D 12', 'D 6', 'D 4', 'D 3', 'D 2', 'D 2']);
});

t.test('behind a lock, one of them can be cancelled, and the others get the new shape of the table', async (t) => {
  const all = await clients(t, acme.url, 8);
  const everything = 'SELECT * FROM child WHERE id = $1';
  const admin = await connect(await node.physicalUrl(acme.url));
  t.teardown(() => admin.end());
  await together(all, 10, (client) => client.result(batch(everything, ['1'])));
  await untilBatched(all);
  await admin.query('BEGIN; ALTER TABLE child ADD more int DEFAULT 5');
  const answers = all.map((client) => client.result(batch(everything, ['1'])));
  await until('they wait', () => countBackends(node.serverUrl, "wait_event_type = 'Lock'"));
  await all[3].cancel();
  t.equal(await answers[3], '57014');
  await admin.query('COMMIT');
  t.same(
    await Promise.all(answers),
    all.map((_, n) => (n === 3 ? '57014' : '1|1|5')),
  );
  await admin.query('ALTER TABLE child DROP more');
});

t.test("reads do not go together where one could set something for the others' transaction", async (t) => {
  const all = await clients(t, scratch.url, 6);
  await all[0].sql(`
    CREATE FUNCTION note(id int) RETURNS text LANGUAGE sql AS $$
      SELECT current_setting('lock_timeout') || left(set_config('lock_timeout', '7s', true), 0) $$;
    CREATE VIEW noted AS SELECT id, note(id) FROM item`);
  const results = await together(all, 80, (client) =>
    client.result(batch('SELECT note FROM noted WHERE id = $1', ['1'])),
  );
  t.same(new Set(results), new Set(['0']));
  await all[0].sql('DROP FUNCTION note CASCADE');
});

t.test('a repeated write is prepared, in a transaction too, and answered as by PostgreSQL', async (t) => {
  const [[client], [direct]] = [await clients(t, acme.url, 1), await clients(t, acme.directUrl, 1)];
  const answer = async (each: WireClient, bytes: Buffer) => `${await each.send(bytes)} ${each.error}`;
  for (const [text, good, bad] of [
    ['UPDATE item SET n = n + ? WHERE id = 1', -7, 999_999_999],
    ['UPDATE child SET item = ? WHERE id = 1', 2, 99],
    ['INSERT INTO item (id, n) VALUES (2, ?) ON CONFLICT (id) DO UPDATE SET n = 12 / excluded.n', 3, 0],
  ] as const) {
    const run = (value: number) => Q(text.replace('?', `${value}`));
    await together([client], 50, () => client.result(run(good)));
    t.ok(Number(await client.sql(`SELECT runs('${text.slice(0, 18)}%$1%')`)) > 0, text);
    await client.sql('UPDATE item SET n = 2000000000 WHERE id < 2');
    for (const turn of [[run(good)], [run(bad)], [Q('BEGIN'), run(good), run(bad), run(good), Q('COMMIT')]]) {
      const play = async (each: WireClient) => {
        const answers = [];
        for (const bytes of turn) answers.push(await answer(each, bytes));
        return answers;
      };
      t.same(await play(client), await play(direct));
    }
  }
  await client.sql('UPDATE item SET n = 0');
  await together([client], 10, () => client.sql('UPDATE item SET n = n + -7 WHERE id = 1'));
  t.equal(await client.sql('SELECT n FROM item WHERE id = 1'), '-70');
});

t.test('a prepared write loses nothing when its column changes type unseen', async (t) => {
  const [client] = await clients(t, scratch.url, 1);
  const physical = await node.physicalUrl(scratch.url);
  const sql = 'UPDATE kept SET v = $1 WHERE id = $2';
  await client.sql('CREATE TABLE kept (id int PRIMARY KEY, v int); INSERT INTO kept VALUES (1)');
  for (const [type, value] of [
    ['text', '007'],
    ['bigint', '9999999999'],
    ['numeric', '1.5'],
  ]) {
    await query(physical, 'ALTER TABLE kept ALTER v TYPE int USING 0');
    await until('it is prepared', async () => {
      await together([client], 50, () => client.result(batch(sql, ['5', '1'])));
      return Number(await client.sql("SELECT runs('UPDATE kept%')")) > 0;
    });
    await query(physical, `ALTER TABLE kept ALTER v TYPE ${type}`);
    t.equal(await client.result(batch(sql, [value, '1'])), 'ok');
    t.equal(await client.sql('SELECT v FROM kept'), value);
  }
});

t.test('on a busy pool, a BEGIN opens a real transaction, whatever follows it', async (t) => {
  const all = await clients(t, acme.url, 6);
  await all[0].sql('UPDATE item SET n = 0');
  const firsts = [
    Q('SELECT n FROM item WHERE id = 9'),
    batch('SELECT n FROM item WHERE id = $1', ['9']),
    batch('SELECT n FROM item WHERE id = $1', ['nine']),
    Q('SET TRANSACTION ISOLATION LEVEL SERIALIZABLE'),
    Q('SELEC'),
    Q('SAVEPOINT s'),
  ];
  const results = await together(all, 40, async (client, n) => {
    const lines = [];
    for (const bytes of [Q('BEGIN'), firsts[n], Q('UPDATE item SET n = n + 1 WHERE id = 9'), Q('ROLLBACK')]) {
      lines.push(...(await client.send(bytes)).filter((line) => /^[DEZN]/.test(line)));
    }
    return lines.join();
  });
  t.same(results, [
    'Z T,D 0,Z T,Z T,Z I',
    'Z T,D 0,Z T,Z T,Z I',
    'Z T,E 22P02,Z E,E 25P02,Z E,Z I',
    'Z T,Z T,Z T,Z I',
    'Z T,E 42601,Z E,E 25P02,Z E,Z I',
    'Z T,Z T,Z T,Z I',
  ]);
  const open = all.slice(0, 3).map(async (client) => {
    await client.sql('BEGIN');
    await until('the server has it', () => countBackends(node.serverUrl, "state = 'idle in transaction'"));
    return client.send(Q('COMMIT'));
  });
  t.same(await Promise.all(open), Array(3).fill(['C COMMIT', 'Z I']), 'also when nothing follows');
});

t.test('on a busy pool, now() is the time of the BEGIN', async (t) => {
  const all = await clients(t, acme.url, 6);
  const results = await together(all, 5, async (client) => {
    await client.sql('BEGIN');
    const answeredAt = Date.now() + 1;
    await until('the clock has moved on', async () => Date.now() > answeredAt);
    const began = Number(await client.sql('SELECT extract(epoch FROM now()) * 1000'));
    await client.sql('COMMIT');
    return String(began <= answeredAt);
  });
  t.same(new Set(results), new Set(['true']));
});
