/** Seeded sequences of DDL, writes and commits. `HISTORY_SEEDS=1,2,3` runs others. */
import t from 'tap';
import { applied, asOneClient, HISTORY, newTwins } from '../blueprints/twins.js';
import { type Random, seeded } from '../chaos/random.js';
import { query, startPostgres } from '../support/postgres.js';
import { borrowTenantry } from '../support/tenantry.js';

const [node, plain] = await Promise.all([borrowTenantry(t), startPostgres()]);
t.teardown(() => plain.stop());
const account = await node.signUp();
const overRows = (work: string) =>
  `DECLARE r record; BEGIN FOR r IN SELECT * FROM a ORDER BY id LOOP ${work}; END LOOP; END`;
const START = `${HISTORY}; CREATE TABLE a (id serial, c0 bigint); CREATE TABLE b (id int, n bigint);
  CREATE FUNCTION bump(k int) RETURNS void LANGUAGE plpgsql AS $$ ${overRows('UPDATE b SET n = n + k WHERE id = r.id')} $$`;

class History {
  #columns = ['c0'];
  #names = 0;

  constructor(private readonly random: Random) {}

  /** The messages of one migration, and whether it must be left to a person. */
  migration() {
    const { between, pick } = this.random;
    const style = pick(['autocommit', 'transaction', 'several transactions']);
    const reads = between(0, 5) === 0;
    const statements = reads ? ['SELECT * FROM a', 'UPDATE b SET n = n + 3'] : [];
    let undecided = reads;
    for (let count = between(2, 7); count > 0; count--) {
      const work = pick([this.#ddl, this.#write, this.#write]).call(this);
      undecided ||= style !== 'transaction' && work.some((text) => text.startsWith('DELETE'));
      statements.push(...work);
      if (style !== 'autocommit' && between(0, 3) === 0)
        statements.push('SAVEPOINT s', ...this.#undone(), 'ROLLBACK TO s');
      if (style === 'several transactions' && (count === 1 || between(0, 1))) {
        statements.push('COMMIT', ...pick([[], ['BEGIN', ...this.#undone(), 'ROLLBACK']]), 'BEGIN');
      }
    }
    statements.push(applied(++this.#names));
    if (style === 'autocommit') return { messages: statements, undecided };
    const joins = between(0, 3);
    const messages = ['BEGIN'];
    for (const text of [...statements, 'COMMIT'])
      messages.push(between(1, 3) <= joins ? `${messages.pop()}; ${text}` : text);
    return { messages, undecided };
  }

  #ddl() {
    const old = this.random.pick(this.#columns);
    const name = `c${++this.#names}`;
    const kind = this.random.between(0, 4);
    if (kind === 4) return [`CREATE INDEX ON a (${old})`];
    this.#columns = [...this.#columns.filter((column) => kind < 2 || column !== old), name];
    return [
      [`ALTER TABLE a ADD ${name} bigint DEFAULT ${this.#names}`],
      [`DO $$ BEGIN ALTER TABLE a ADD ${name} bigint; UPDATE a SET ${name} = ${old} - id; END $$`],
      [`ALTER TABLE a RENAME ${old} TO ${name}`],
      [`ALTER TABLE a ADD ${name} bigint`, `UPDATE a SET ${name} = ${old} + 1`, `ALTER TABLE a DROP ${old}`],
    ][kind];
  }

  #write() {
    const [column, k] = [this.random.pick(this.#columns), this.random.between(2, 9)];
    const temp = `scratch${++this.#names}`;
    return this.random.pick([
      [`UPDATE a SET ${column} = (${column} * ${k} + id) % 1000003`],
      [`INSERT INTO a (${column}) VALUES (${k})`],
      [`INSERT INTO b SELECT id, ${column} FROM a WHERE id % ${k} = 0`],
      [`DELETE FROM b WHERE n % ${k} = 0`],
      [
        `WITH w AS (UPDATE a SET ${column} = ${column} + 1 RETURNING *) UPDATE b SET n = n + (SELECT sum(${column}) FROM w)`,
      ],
      [`MERGE INTO b USING a ON a.id = b.id WHEN NOT MATCHED THEN INSERT VALUES (a.id, ${column})`],
      [`DO $$ ${overRows(`UPDATE a SET ${column} = r.${column} * 2 % 1000003 WHERE id = r.id`)} $$`],
      [`SELECT bump(${k})`],
      [`SELECT setval('a_id_seq', coalesce(max(id), 0) + ${k}) FROM a`],
      [`CREATE TEMP TABLE ${temp} AS SELECT sum(${column}) AS s FROM a`, `UPDATE b SET n = n - s FROM ${temp}`],
    ]);
  }

  /** A sequence would not go back. */
  #undone() {
    return this.random.pick([
      ['UPDATE b SET n = 0'],
      ['SELECT bump(1000)'],
      ['ALTER TABLE a ADD never int', 'DELETE FROM a'],
    ]);
  }
}

for (const seed of (process.env.HISTORY_SEEDS ?? '1,2,3').split(',')) {
  t.test(`seed ${seed}`, async (t) => {
    const random = seeded(seed);
    const history = new History(random);
    const twins = await newTwins(
      account,
      plain.url,
      START,
      'INSERT INTO a (c0) SELECT generate_series(11, 19); INSERT INTO b TABLE a',
    );
    const { app } = twins;
    for (let round = 0; round < 3; round++) {
      const migrations = Array.from({ length: random.between(2, 6) }, () => history.migration());
      const messages = migrations.flatMap(({ messages }) => messages);
      if (random.between(0, 1)) await query(app.url, 'INSERT INTO a (id) VALUES (-1)');
      await twins.migrate((url) => asOneClient(url, ...messages));
      const transactions = random.pick(['single', 'as_written']);
      const undecided = migrations.some(({ undecided }) => undecided);
      if (undecided) t.equal((await app.tryDeploy()).body.reason, 'undecided_data_steps');
      const deployment = await app.deploy({ transactions, data_steps: undecided ? 'keep' : undefined });
      t.strictSame([deployment.status, deployment.errors], ['completed', undefined]);
      await twins.check(t, `round ${round}, ${transactions}`);
      if (!t.passing()) return t.comment(messages.join('\n'));
    }
  });
}
