import createKnex from 'knex';
import postgres from 'postgres';
import t from 'tap';
import { install } from '../pool/installation.js';
import { query, withParts } from '../support/postgres.js';
import { run } from '../support/programs.js';

const { node, tenant } = await install(t);
const { url: pooled } = await tenant({}, 'CREATE TABLE note (body text)');
const ssl = { rejectUnauthorized: false };

for (const [port, url] of Object.entries({ pooled, direct: withParts(pooled, { port: String(node.directPort) }) })) {
  const bare = withParts(url, { search: '' });

  await t.test(`${port}: Knex's timeout cancels a write`, async (t) => {
    const knex = createKnex({ client: 'pg', connection: { connectionString: bare, ssl } });
    t.teardown(() => knex.destroy());
    const insert = knex.raw("INSERT INTO note SELECT 'late' FROM pg_sleep(25)");
    await t.rejects(async () => insert.timeout(500, { cancel: true }), { name: 'KnexTimeoutError' });
    t.same(await query(url, 'BEGIN; LOCK note; TABLE note'), []);
  });

  await t.test(`${port}: postgres.js listens again after its listener is ended`, async (t) => {
    const sql = postgres(bare, { ssl, max: 1 });
    t.teardown(() => sql.end({ timeout: 0 }));
    let [listening, hear] = [() => {}, (_: string) => {}];
    const { state } = await sql.listen(
      'news',
      (payload) => hear(payload),
      () => listening(),
    );
    const again = new Promise<void>((resolve) => (listening = resolve));
    t.same([...(await sql`SELECT pg_terminate_backend(${state.pid}) AS ended`)], [{ ended: true }]);
    await again;
    const heard = new Promise((resolve) => (hear = resolve));
    await sql.notify('news', 'again');
    t.equal(await heard, 'again');
  });

  await t.test(`${port}: psycopg and asyncpg find their ids in SQL and in notifications`, async (t) => {
    const script = 'test/drivers/apps/psycopg/process_ids.py';
    t.same(await run('/usr/bin/python3', ['-Wignore', script, url], { timeoutMs: 30_000 }), {
      code: 0,
      stdout: 'agreed\n',
      stderr: '',
    });
  });
}
