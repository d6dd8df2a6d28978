/** Adds a column to every tenant: against a loop of `psql -c`, and against the same deployment to a tenth as many. */
import { mapLimited } from '../shared/concurrency.js';
import { query } from '../test/support/postgres.js';
import { pgProgram, run } from '../test/support/programs.js';
import { startTenantry } from '../test/support/tenantry.js';
import { alternate, milliseconds, numberFlags, report } from './measure.js';

const { tenants: many, rounds } = numberFlags({ tenants: 1000, rounds: 2 });
const few = Math.ceil(many / 10);
const node = await startTenantry(undefined, { onDisk: true });
const account = await node.signUp();
const workspace = await account.workspace('shop', { ddl: 'CREATE TABLE orders (id bigserial PRIMARY KEY, note text)' });
let [tenants, columns] = [0, 0];

async function timed(what: string, work: () => Promise<void>) {
  const took = await milliseconds(work);
  console.log(`${what} ${tenants} tenants in ${(took / 1000).toFixed(2)} s`);
  return took;
}

async function growTo(count: number) {
  const ids = Array.from({ length: count - tenants }, () => `t${tenants++}`);
  await timed('grew to', async () => {
    await mapLimited(ids, 4, (id) => account.tenant(id, 'shop'));
    await query(node.serverUrl, 'CHECKPOINT');
  });
}

/** From the request, which also seals the version, until its status says `completed`. */
async function deploy() {
  await query(workspace.url, `ALTER TABLE orders ADD c${columns++} int`);
  return timed('deployed to', async () => {
    const job = await account.deploy('shop');
    if (job.completed_tenants !== tenants) throw new Error(`${job.progress_display}: ${job.errors}`);
  });
}

/** The loop goes straight to PostgreSQL, without TLS. */
async function psqlLoop() {
  const databases = await node.catalog(`SELECT name FROM databases WHERE kind = 'tenant'`);
  const { hostname, port, username, password } = new URL(node.serverUrl);
  const env = { PGHOST: hostname, PGPORT: port, PGUSER: username, PGPASSWORD: password, PGSSLMODE: 'disable' };
  const script = `for name; do "$0" -Xq -d "$name" -c 'ALTER TABLE orders ADD c${columns++} int' || exit; done`;
  return timed('looped over', async () => {
    const args = ['-c', script, pgProgram('psql'), ...databases.map(({ name }) => name)];
    const { code, stderr } = await run('sh', args, { env });
    if (code !== 0) throw new Error(stderr);
  });
}

await growTo(few);
const small = await alternate(rounds, { deploy });
await growTo(many);
const large = await alternate(rounds, { deploy, psqlLoop });
const against = (peer: number) => `${(large.deploy / 1000).toFixed(2)} s against ${(peer / 1000).toFixed(2)} s`;
report(`${many} tenants ÷ psql loop`, large.deploy / large.psqlLoop, { atMost: 0.5 }, against(large.psqlLoop));
report(`${many} tenants ÷ ${few} tenants`, large.deploy / small.deploy, { atMost: 12 }, against(small.deploy));
await node.stop();
