import type { Test } from 'tap';
import { transfersOf } from '../../support/transfers.js';
import type { Rig } from './rig.js';

export function transfers(t: Test, rig: Rig) {
  t.test('an export, or a live database, fills an empty tenant and no other', async (t) => {
    await rig.workspace('depot');
    const { exported, loadFile, loadLive } = transfersOf(rig.account, 'depot');
    const origin = await rig.tenant('origin', 'depot');
    const entries = ['one', "two's \\ é🐘"];
    for (const entry of entries) await rig.add(origin, entry);
    const file = await exported('origin');

    const copy = await rig.tenant('from-file', 'depot');
    t.match(await loadFile('from-file', file.subarray(0, file.length - 40)), /failed, and nothing was changed/);
    t.same(await rig.entries(copy), []);
    t.equal(await loadFile('from-file', file), undefined);
    await rig.add(copy, 'three');
    t.same(await rig.entries(copy), [...entries, 'three']);
    await t.rejects(loadLive('from-file', origin), { message: /409.*not_empty/ });

    const live = await rig.tenant('from-live', 'depot');
    t.equal(await loadLive('from-live', origin.replace('@localhost', '@127.0.0.1')), undefined);
    t.same(await rig.entries(live), entries);
    const { tenants } = await rig.account.get('/blueprints/depot/drift');
    t.same(
      tenants.map(({ drifted }: any) => drifted),
      [false, false, false],
    );
  });
}
