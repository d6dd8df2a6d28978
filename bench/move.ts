/** Moves a 1 GB tenant to a server of its own and back under steady writes, and holds the pause against calm times. */
import { setTimeout as sleep } from 'node:timers/promises';
import { query } from '../test/support/postgres.js';
import { startTenantry } from '../test/support/tenantry.js';
import { until } from '../test/support/wait.js';
import { LEDGER, startWriters } from '../test/tenants/writers.js';
import { milliseconds, numberFlags, report } from './measure.js';

const { megabytes, clients } = numberFlags({ megabytes: 1024, clients: 8 });
const ROWS_A_MEGABYTE = 880;
const CALM_MS = 5_000;
const MOVE_PATIENCE_MS = 3600_000;
const rows = megabytes * ROWS_A_MEGABYTE;

const node = await startTenantry(undefined, { onDisk: true });
const account = await node.signUp();
// Each entry also counts itself in a row of the large table, so an update that is lost or applied twice shows.
await account.workspace('shop', {
  ddl: `${LEDGER}
    CREATE TABLE documents (id int PRIMARY KEY, hits int NOT NULL DEFAULT 0, body text NOT NULL);
    CREATE FUNCTION hit() RETURNS trigger LANGUAGE plpgsql AS
      'BEGIN UPDATE documents SET hits = hits + 1 WHERE id = NEW.id * 7919 % ${rows}; RETURN NULL; END';
    CREATE TRIGGER hit AFTER INSERT ON ledger FOR EACH ROW EXECUTE FUNCTION hit()`,
});
const { url } = await account.tenant('big', 'shop');
const [{ size }] = await query(
  await node.physicalUrl(url),
  `INSERT INTO documents SELECT n, 0, repeat(md5(n::text), 32) FROM generate_series(0, ${rows - 1}) n;
   ANALYZE; CHECKPOINT; SELECT pg_size_pretty(pg_database_size(current_database())) AS size`,
);

async function underWrites(work: () => Promise<unknown>) {
  const writers = await startWriters(Array(clients).fill(url), 20);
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
console.log(`${size}, ${clients} clients; without a move the longest wait is ${calm.longestWaitMs.toFixed(0)} ms`);
let acknowledged = calm.written;
for (const level of [2, 1]) {
  const { longestWaitMs, wrong, errors, written, seconds } = await underWrites(() => moveTo(level));
  acknowledged += written;
  const totals = 'SELECT (SELECT count(*) FROM ledger) AS entries, sum(hits) AS hits FROM documents';
  const [{ entries, hits }] = await query(await node.physicalUrl(url), totals);
  const astray = wrong.length + Math.abs(entries - acknowledged) + Math.abs(hits - acknowledged);
  const held = [...node.output.matchAll(/"heldMs":(\d+)/g)].at(-1)?.[1];
  console.log(`to level ${level}: ${seconds.toFixed(1)} s, ${(written / seconds).toFixed(0)} writes a second`);
  report('writes lost or doubled', astray, { atMost: 0 }, `${written} acknowledged`);
  report('errors seen by clients', errors.length, { atMost: 0 }, errors[0]);
  const detail = `${(longestWaitMs / calm.longestWaitMs).toFixed(1)} times the calm one; the cutover held for ${held} ms`;
  report('longest wait, ms', longestWaitMs, { atMost: 2_000 }, detail);
}
await node.stop();
