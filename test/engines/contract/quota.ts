import type { Test } from 'tap';
import { randomHex } from '../../../shared/secrets/tokens.js';
import { until } from '../../support/wait.js';
import type { Rig } from './rig.js';

const ENTRIES = 2400;

export function quota(t: Test, { driver, account, tenant, add, entries }: Rig) {
  t.test('over max_storage_mb a tenant takes no data and is still read, until the cap is lifted', async (t) => {
    const [url, neighbour] = [await tenant('capped'), await tenant('uncapped')];
    const client = await driver.connect(url);
    await Promise.all(Array.from({ length: ENTRIES }, () => client.add(randomHex(245))));
    await account.patch('/tenants/capped', { settings: { max_storage_mb: 1 } });
    const refusal = await until('it is refused', () => client.add('more').then(() => undefined, String));
    t.match(refusal, /over its storage quota of 1 MB/);
    t.ok((await entries(url)).length >= ENTRIES);
    await add(neighbour, 'free');
    await account.patch('/tenants/capped', { settings: { max_storage_mb: null } });
    await client.add('last');
    t.equal((await client.entries()).at(-1), 'last');
    await client.close();
    await account.delete('/tenants/capped?hard=true');
  });
}
