import { join } from 'node:path';
import t from 'tap';
import { assertWhole, contentsOf, corpusTenant, defineCorpus, writeRows } from '../copies/corpus.js';
import { pgBinOf } from '../support/majors.js';
import { query, startPostgres } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { pauseAt } from '../tenants/faults.js';
import { SUBSCRIBED } from '../tenants/two-regions.js';

const [node, newest] = await Promise.all([startTenantry(t), startPostgres({}, { pgBin: pgBinOf(18) })]);
const account = await node.signUp();
await defineCorpus(account);
const url = await corpusTenant(node, account, 'acme');
const reading = { pgDump: join(pgBinOf(18), 'pg_dump') };

const PAUSED = "SELECT FROM pg_locks WHERE locktype = 'advisory' AND objid = 4242 AND NOT granted";
const FAILED = /"job":"tenants.move/;

async function moveWhileWriting(t: any, round: number, target: object) {
  await writeRows(url, round);
  const before = await contentsOf(node, url, reading);
  const pause = await pauseAt(node, SUBSCRIBED);
  await account.patch('/tenants/acme/isolation', { blueprint: 'corpus', ...target });
  await until('the copy is made', async () => (await node.catalog(PAUSED)).length > 0 || FAILED.test(node.output));
  if (FAILED.test(node.output)) throw new Error(node.output);
  await writeRows(url, round + 1);
  // No refresh would give these views the rows that they have.
  await query(url, `INSERT INTO z_rates VALUES (-${round}, 0)`);
  const expected = { ...(await contentsOf(node, url, reading)), definitions: before.definitions };
  await pause.release();
  t.equal((await account.tenantBecomes('acme', 'ready')).last_error, undefined);
  t.notMatch(node.output, FAILED, 'at the first try, which had to replicate the writes');
  await assertWhole(t, node, url, expected, reading);
}

t.test('a move to a dedicated server is whole', (t) => moveWhileWriting(t, 2, { isolation_level: 2 }));

t.test('a move to PostgreSQL 18 is whole', async (t) => {
  await node.operator.post('/servers', { url: newest.url, region: 'newest', kind: 'shared' });
  await moveWhileWriting(t, 4, { isolation_level: 1, region: 'newest' });
});
