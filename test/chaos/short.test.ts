import t from 'tap';
import { POSTGRES } from './engines/postgres.js';
import { plantFaults } from './plant.js';
import { inspect, runChaos, shutDown } from './run.js';

const { installation, ledgers, findings } = await runChaos({
  seed: 'short',
  faults: 10,
  tenants: new Map([[POSTGRES, 4]]),
});
t.teardown(() => installation.stop());

t.test('after ten faults every write is in its place, every job has ended and nothing is left over', async (t) => {
  t.same([...findings, ...(await inspect(installation, ledgers))], []);
});

t.test('the checker finds each kind of planted fault', async (t) => {
  await plantFaults(installation, ledgers);
  t.match(await inspect(installation, ledgers, 1_000), [
    'tenant-0: 1 acknowledged rows are missing',
    'tenant-0: 1 rows are there twice',
    'tenant-0: 1 sequence values were issued twice',
    "tenant-1: 1 rows are another tenant's",
    'tenant-1: 1 rows were never committed',
    'database planted is left over',
    'role planted is left over',
    'slot planted is left over',
    'job planted has not ended',
  ]);
  const survivors = await shutDown(installation);
  t.match(survivors, [/sleep is left over/]);
  t.equal(survivors.length, 1, 'and the nodes leave no process of their own');
});
