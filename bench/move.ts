/**
 * Moves a 1 GB tenant to a server of its own and back under steady writes, and holds the pause against calm times.
 * It takes each engine in turn, or the one that is named: `postgres` or `mysql`.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import * as mysqlWriters from '../test/engines/mysql/copies/writers.js';
import * as mysql from '../test/engines/mysql/support.js';
import { query } from '../test/support/postgres.js';
import { startTenantry, type TenantryNode } from '../test/support/tenantry.js';
import { until } from '../test/support/wait.js';
import { LEDGER, startWriters } from '../test/tenants/writers.js';
import { milliseconds, numberFlags, report } from './measure.js';

const { megabytes, clients, words } = numberFlags({ megabytes: 1024, clients: 8 });
const ROWS_A_MEGABYTE = 880;
const CALM_MS = 5_000;
const MOVE_PATIENCE_MS = 3600_000;
const rows = megabytes * ROWS_A_MEGABYTE;

// Each entry also counts itself in a row of the large table, so an update that is lost or applied twice shows.
const DOCUMENTS = 'CREATE TABLE documents (id int PRIMARY KEY, hits int NOT NULL DEFAULT 0, body text NOT NULL);';
const HIT = `UPDATE documents SET hits = hits + 1 WHERE id = NEW.id * 7919 % ${rows}`;

const ENGINES = {
  postgres: {
    database: 'PostgreSQL',
    query,
    physicalUrl: (node: TenantryNode, url: string) => node.physicalUrl(url),
    startWriters,
    longestWaitMs: 2_000,
    ddl: `${LEDGER} ${DOCUMENTS}
      CREATE FUNCTION hit() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN ${HIT}; RETURN NULL; END';
      CREATE TRIGGER hit AFTER INSERT ON ledger FOR EACH ROW EXECUTE FUNCTION hit()`,
    fill: `INSERT INTO documents SELECT n, 0, repeat(md5(n::text), 32) FROM generate_series(0, ${rows - 1}) n;
      ANALYZE; CHECKPOINT; SELECT pg_size_pretty(pg_database_size(current_database())) AS size`,
  },
  mysql: {
    database: 'MySQL',
    query: mysql.query,
    physicalUrl: mysql.physicalUrl,
    startWriters: mysqlWriters.startWriters,
    longestWaitMs: 1_000,
    ddl: `${mysqlWriters.LEDGER}; ${DOCUMENTS} CREATE TRIGGER hit AFTER INSERT ON ledger FOR EACH ROW ${HIT}`,
    fill: `SET cte_max_recursion_depth = ${rows};
      INSERT INTO documents WITH RECURSIVE series (n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM series WHERE n < ${rows - 1})
        SELECT n, 0, repeat(sha2(n, 256), 16) FROM series;
      ANALYZE TABLE documents;
      SELECT concat(sum(DATA_LENGTH) DIV 1048576, ' MB') AS size FROM information_schema.TABLES WHERE TABLE_SCHEMA = DATABASE()`,
  },
};

async function measure(engine: (typeof ENGINES)[keyof typeof ENGINES]) {
  const node = await startTenantry(undefined, { onDisk: true });
  const account = await node.signUp();
  const workspace = await account.post('/workspaces', { name: 'shop', database: engine.database, mode: 'tenant' });
  await engine.query(workspace.connection_string, engine.ddl);
  const { url } = await account.tenant('big', 'shop');
  const directly = async (text: string) => engine.query(await engine.physicalUrl(node, url), text);
  const [{ size }] = await directly(engine.fill);

  async function underWrites(work: () => Promise<unknown>) {
    const writers = await engine.startWriters(Array(clients).fill(url), 20);
    const seconds = (await milliseconds(work)) / 1000;
    return { ...(await writers.stop()), seconds };
  }

  async function moveTo(isolation_level: number) {
    await account.patch('/tenants/big/isolation', { blueprint: 'shop', isolation_level });
    const settled = async () => (await account.get('/tenants/big')).status === 'ready';
    await until('the move ends', settled, MOVE_PATIENCE_MS);
    const { last_error } = await account.get('/tenants/big');
    if (last_error) throw new Error(last_error);
  }

  const calm = await underWrites(() => sleep(CALM_MS));
  const calmMs = calm.longestWaitMs.toFixed(0);
  console.log(`${engine.database}, ${size}, ${clients} clients; without a move the longest wait is ${calmMs} ms`);
  let acknowledged = calm.written;
  for (const level of [2, 1]) {
    const { longestWaitMs, wrong, errors, written, seconds } = await underWrites(() => moveTo(level));
    acknowledged += written;
    const [{ entries, hits }] = await directly(
      'SELECT (SELECT count(*) FROM ledger) AS entries, sum(hits) AS hits FROM documents',
    );
    const astray = wrong.length + Math.abs(entries - acknowledged) + Math.abs(hits - acknowledged);
    const held = [...node.output.matchAll(/"heldMs":(\d+)/g)].at(-1)?.[1];
    console.log(`to level ${level}: ${seconds.toFixed(1)} s, ${(written / seconds).toFixed(0)} writes a second`);
    report('writes lost or doubled', astray, { atMost: 0 }, `${written} acknowledged`);
    report('errors seen by clients', errors.length, { atMost: 0 }, errors[0]);
    const detail = `${(longestWaitMs / calm.longestWaitMs).toFixed(1)} times the calm one; the cutover held for ${held} ms`;
    report('longest wait, ms', longestWaitMs, { atMost: engine.longestWaitMs }, detail);
  }
  await node.stop();
}

if (words.some((word) => !(word in ENGINES))) {
  console.error(`The engines are ${Object.keys(ENGINES).join(' and ')}.`);
  process.exit(2);
}
for (const [name, engine] of Object.entries(ENGINES))
  if (words.length === 0 || words.includes(name)) await measure(engine);
