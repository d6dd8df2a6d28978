/** Splits a million rows into 100 tenants, and holds the node's peak memory against a split of a tenth the size. */
import { createSource, importEnds } from '../test/imports/source.js';
import { startPostgres } from '../test/support/postgres.js';
import { startTenantry } from '../test/support/tenantry.js';
import { milliseconds, numberFlags, report, residentMegabytes } from './measure.js';

const { rows: allRows, tenants } = numberFlags({ rows: 1_000_000, tenants: 100 });
const postgres = await startPostgres({}, { onDisk: true });

/** Half of the rows hold the routing field; the others find their tenant by a foreign key. */
const sourceSql = (rows: number) => `
  CREATE TABLE orders AS SELECT n AS id, 'shop' || n % ${tenants} AS shop_id, repeat(md5(n::text), 6) AS note
    FROM generate_series(1, ${rows / 2}) n;
  CREATE TABLE items AS SELECT id, id AS order_id, note FROM orders;
  CREATE TABLE countries AS SELECT generate_series(1, 200) AS id;
  ALTER TABLE orders ADD PRIMARY KEY (id);
  ALTER TABLE items ADD PRIMARY KEY (id), ADD FOREIGN KEY (order_id) REFERENCES orders;
  ANALYZE`;

async function split(rows: number) {
  const connection = await createSource(postgres.url, `source_${rows}`, sourceSql(rows));
  const node = await startTenantry(undefined, { onDisk: true, env: { TENANTRY_IMPORT_ALLOW: '127.0.0.1/32' } });
  const account = await node.signUp();
  await account.workspace('shop');
  const before = residentMegabytes(node.process.pid!);
  let peak = before;
  const sampler = setInterval(() => (peak = Math.max(peak, residentMegabytes(node.process.pid!))), 20);
  const elapsed = await milliseconds(async () => {
    const started = await account.post('/workspaces/shop/import-full', { connection, routing_field: 'shop_id' });
    const { imported_rows, errors } = await importEnds(account, started);
    if (imported_rows !== rows) throw new Error(`${imported_rows} of ${rows} rows arrived: ${errors}`);
  });
  clearInterval(sampler);
  await node.stop();
  const memory = `${before.toFixed(0)} MB before, ${peak.toFixed(0)} MB at most`;
  console.log(`${rows} rows into ${tenants} tenants: ${(elapsed / 1000).toFixed(1)} s, ${memory}`);
  return { peak, elapsed };
}

const small = await split(allRows / 10);
const large = await split(allRows);
report('peak memory at ten times the rows', large.peak / small.peak, { atMost: 1.25 });
report('time at ten times the rows', large.elapsed / small.elapsed, { atMost: 10 });
