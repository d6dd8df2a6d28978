import type { Test } from 'tap';
import { until } from '../../support/wait.js';
import type { Rig } from './rig.js';

export function deployments(t: Test, { driver, node, account, workspace, tenant, add, entries, change, has }: Rig) {
  const versions = async (blueprint: string) =>
    (await account.get(`/blueprints/${blueprint}/drift`)).tenants.map(({ version, drifted }: any) => [
      version,
      drifted,
    ]);

  t.test("a workspace's change reaches tenants when it is deployed, and its data never does", async (t) => {
    const source = await workspace('grown');
    const early = await tenant('early', 'grown');
    await add(early, 'own');
    await add(source, 'sample');
    await change(source, 'extra');
    t.equal(await has(early, 'extra'), false);
    t.has(await account.deploy('grown'), { status: 'completed', version: '1.2', completed_tenants: 1 });
    const late = await tenant('late', 'grown');
    t.same([await has(early, 'extra'), await has(late, 'extra')], [true, true]);
    t.same([await entries(early), await entries(late)], [['own'], []]);
    t.same(await versions('grown'), Array(2).fill(['1.2', false]));
  });

  t.test('a tenant that fails a version is named and stays behind, until a retry', async (t) => {
    const source = await workspace('picky');
    const [fit, unfit] = [await tenant('fit', 'picky'), await tenant('unfit', 'picky')];
    const clear = await driver.obstruct(unfit, node);
    await change(source, 'strict');
    const failed = await account.deploy('picky');
    t.match(failed, { status: 'failed', completed_tenants: 1, failed_tenants: 1, errors: [/unfit/] });
    t.same([await has(fit, 'strict'), await has(unfit, 'strict')], [true, false]);

    await clear();
    const path = `/deployments/${failed.job_id}`;
    await account.post(`${path}/retry`);
    await until('the retry ends', async () => !['pending', 'running'].includes((await account.get(path)).status));
    t.has(await account.get(path), { status: 'completed', completed_tenants: 2, failed_tenants: 0 });
    t.equal(await has(unfit, 'strict'), true);
    t.same(await versions('picky'), Array(2).fill(['1.2', false]));
  });
}
