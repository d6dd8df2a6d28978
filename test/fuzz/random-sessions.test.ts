import fc from 'fast-check';
import t from 'tap';
import { withShortcuts } from '../pool/installation.js';
import { B, batch, C, COPY_DONE, copyData, D, E, FLUSH, P, Q, SYNC, WireClient } from '../pool/wire-client.js';
import { query, withParts } from '../support/postgres.js';
import { borrowTenantry } from '../support/tenantry.js';

const numRuns = Math.ceil(Number(process.env.FUZZ_RUNS ?? 1000) / 50);
const RUNS = { numRuns, seed: Number(process.env.FUZZ_SEED ?? 1), endOnFailure: true };
const STARTUPS: Record<string, string>[] = [
  {},
  { application_name: 'a', options: '-c work_mem=9MB' },
  {},
  { TimeZone: 'Asia/Tokyo' },
  {},
];
/** Only the first client may keep a backend between its turns, so the others share the second. */
const POOL_SIZE = 2;

const SCHEMA = `
  CREATE TABLE item AS SELECT id, 'item ' || id AS label FROM generate_series(1, 5) id;
  CREATE TABLE note (body text);
  CREATE FUNCTION become(who text) RETURNS text LANGUAGE sql AS $$ SELECT set_config('app.who', who, false) $$;
  CREATE FUNCTION remark() RETURNS trigger LANGUAGE plpgsql AS $$
    BEGIN PERFORM become(NEW.body); SET lock_timeout = '7s'; RETURN NEW; END $$;
  CREATE TRIGGER remark BEFORE INSERT ON note FOR EACH ROW EXECUTE FUNCTION remark()`;
const SHOW = `SELECT nullif(current_setting('app.who', true), ''), current_setting('work_mem'),
  current_setting('lock_timeout'), current_setting('application_name'), '2020-01-01 00:00Z'::timestamptz`;

const name = fc.constantFrom('a', 'b');
const anyName = fc.constantFrom('', '', 'a', 'b');
const digit = fc.integer({ min: 1, max: 4 });
const reading = fc.constantFrom(
  SHOW,
  SHOW,
  'SELECT * FROM item',
  'SELECT count(*) FROM note',
  'SELECT 1/0',
  'SELEC',
  '',
);
const setting = digit.chain((n) =>
  fc.constantFrom(
    `SET work_mem = '${n}MB'`,
    `SET LOCAL work_mem = '${n}0MB'`,
    `SET app.who = 'set ${n}'`,
    `SET TIME ZONE ${n}`,
    `SET application_name = 'app ${n}'`,
    `SELECT set_config('app.who', 'é''${n}', ${n > 3})`,
    `SELECT become('call ${n}')`,
    `INSERT INTO note VALUES ('trigger ${n}')`,
  ),
);
const reset = fc.constantFrom('RESET ALL', 'RESET work_mem', 'RESET app.who', 'SET TIME ZONE DEFAULT', 'DISCARD ALL');
const control = fc.constantFrom('BEGIN', 'BEGIN', 'COMMIT', 'ROLLBACK', 'SAVEPOINT s', 'ROLLBACK TO s');
const preparing = fc
  .tuple(name, digit)
  .chain(([as, n]) =>
    fc.constantFrom(`PREPARE ${as} AS SELECT ${n}`, `EXECUTE ${as}`, `EXECUTE ${as}('${n}')`, `DEALLOCATE ${as}`),
  );
const pinning = fc.constantFrom(
  'CREATE TEMP TABLE mine AS SELECT 1',
  'TABLE mine',
  'DROP TABLE mine',
  'DECLARE held CURSOR WITH HOLD FOR TABLE item',
  'FETCH held',
  'CLOSE held',
  'LISTEN news',
  'SELECT pg_listening_channels()',
  'UNLISTEN *',
);
const listing = fc.constantFrom('DEALLOCATE ALL', 'SELECT name, from_sql FROM pg_prepared_statements ORDER BY 1');
const parameterized = fc.constantFrom(
  'SELECT label FROM item WHERE id = $1',
  'SELECT 12 / ($1::int - 1)',
  "SELECT set_config('app.who', $1, false)",
);

/** Some messages, and how they read in a report. */
interface Unit {
  bytes: Buffer;
  shown: string;
}
const unit = (shown: string, ...messages: Buffer[]): Unit => ({ shown, bytes: Buffer.concat(messages) });
const joined = (units: Unit[]) => unit(units.map(({ shown }) => shown).join(' '), ...units.map(({ bytes }) => bytes));

function turnOf(mayPin: boolean) {
  const statement = fc.oneof(reading, setting, reset, control, preparing, listing, ...(mayPin ? [pinning] : []));
  const portal = fc.constantFrom('', '', 'p');
  const values = fc.array(fc.constantFrom('1', '2', '3', 'x'), { maxLength: 1 });
  const message = fc.oneof(
    fc.tuple(anyName, fc.oneof(statement, parameterized)).map(([as, sql]) => unit(`P(${as}: ${sql})`, P(as, sql))),
    fc.tuple(anyName, values).map(([as, bound]) => unit(`BE(${as}: ${bound})`, B(as, bound), E())),
    fc.tuple(anyName, portal).map(([as, into]) => unit(`B(${as} into ${into})`, B(as, [], into))),
    portal.map((of) => unit(`E(${of}, 2)`, E(of, 2))),
    statement.map((sql) => unit(`PBE(${sql})`, P('', sql), B(''), E())),
    anyName.map((as) => unit(`D(${as})`, D('S', as))),
    fc.oneof(
      anyName.map((as) => unit(`C(${as})`, C('S', as))),
      fc.constant(unit('H', FLUSH)),
      fc.oneof(reading, setting).map((sql) => unit(`Q(${sql})`, Q(sql))),
    ),
  );
  const whole = fc.oneof(
    statement.map((sql) => unit(`Q(${sql})`, Q(sql))),
    fc.array(fc.oneof(reading, setting, control), { maxLength: 3 }).map((all) => unit(`Q(${all})`, Q(all.join(';')))),
    fc.tuple(parameterized, values).map(([sql, bound]) => unit(`batch(${sql}: ${bound})`, batch(sql, bound))),
    fc.constantFrom(
      unit('show', batch(SHOW)),
      unit('show', Q(SHOW)),
      ...[1, 2, 9].map((id) => unit(`lookup(${id})`, Q(`SELECT label, 2 / (id - 1) FROM item WHERE id = ${id}`))),
      unit('copy', Q('COPY note FROM STDIN'), copyData('copied\n'), COPY_DONE),
      unit('copy batch', batch('COPY note FROM STDIN'), copyData('copied\n'), COPY_DONE, C('S', ''), SYNC),
    ),
    { weight: 3, arbitrary: fc.array(message, { maxLength: 4 }).map((all) => joined([...all, unit('S', SYNC)])) },
  );
  return fc.array(whole, { minLength: 1, maxLength: 3 }).map(joined);
}

const turns = fc.array(
  fc
    .integer({ min: 0, max: STARTUPS.length - 1 })
    .chain((client) => fc.record({ client: fc.constant(client), unit: turnOf(client === 0), commit: fc.boolean() })),
  { maxLength: 80, size: 'max' },
);

const { node, workspace } = await withShortcuts(await borrowTenantry(t));
const { url } = await workspace({ pool_size: POOL_SIZE }, SCHEMA);
await query(node.serverUrl, 'CREATE DATABASE plain');
const plainUrl = withParts(node.serverUrl, { pathname: 'plain' });
await query(plainUrl, SCHEMA);

/** How many ReadyForQuery a turn gets depends on its errors, so on PostgreSQL its end is marked by replies to these. */
const MARK = Array(5).fill(C('P', 'mark'));

async function playPlain(client: WireClient, bytes: Buffer) {
  const batches: string[][] = [];
  client.write(bytes, ...MARK, SYNC);
  for (let lines = await client.read(); lines.slice(0, -1).join('') !== '33333'; lines = await client.read()) {
    batches.push(lines);
    if (lines.at(-1) === 'closed') break;
  }
  return batches;
}

/** A failed transaction cannot prepare a statement again, so there a faulty Bind of it fails for another reason. */
const blurred = (answers: string) => answers.replaceAll('E 08P01, Z E', 'E 25P02, Z E');
const reported = ({ parameters }: WireClient) => `${parameters.TimeZone} ${parameters.application_name}`;

t.test('random turns of five clients on two backends are answered as by PostgreSQL', async (t) => {
  let compared = 0;
  const property = fc.asyncProperty(turns, async (all) => {
    const open = (to: string) => Promise.all(STARTUPS.map((startup) => WireClient.connect(to, startup)));
    const [plain, pooled] = await Promise.all([open(plainUrl), open(url)]);
    const story: string[] = [];
    const play = async (client: number, { shown, bytes }: Unit) => {
      const batches = await playPlain(plain[client], bytes);
      const wanted = [...batches.flat(), reported(plain[client])].join(', ');
      const got = [...(await pooled[client].write(bytes).read('Z', batches.length)), reported(pooled[client])].join(
        ', ',
      );
      story.push(`${client}: ${shown.replaceAll(SHOW, 'SHOW')}`);
      if (blurred(got) !== blurred(wanted))
        throw new Error(`${story.join('\n')}\nPostgreSQL: ${wanted}\nproxy: ${got}`);
      compared++;
      return batches.flat().at(-1);
    };
    try {
      for (const { client, unit: turn, commit } of all) {
        const end = commit ? 'COMMIT' : 'ROLLBACK';
        if ((await play(client, turn)) !== 'Z I' && client > 0) await play(client, unit(`Q(${end})`, Q(end)));
      }
    } finally {
      for (const client of [...plain, ...pooled]) client.close();
    }
  });
  const { errorInstance } = await fc.check(property, RUNS);
  t.equal((errorInstance as Error | null)?.message, undefined);
  t.ok(compared > RUNS.numRuns, `${compared} turns`);
});
