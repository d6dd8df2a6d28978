import { startPostgres } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { leftovers, type Step } from './faults.js';
import { LEDGER } from './writers.js';

export const SUBSCRIBED: Step = { on: 'UPDATE ON tenants', when: "NEW.status = 'migrating'" };

/** An admin node and a proxy that can be stopped apart, shared servers in `local` and `remote`, and the tenant `busy`. */
export async function startTwoRegions(t: { teardown(fn: () => unknown): void }) {
  const [node, remote] = await Promise.all([
    startTenantry(undefined, { mode: 'admin', env: { TENANTRY_MOVE_PATIENCE_MS: '4000' } }),
    startPostgres(),
  ]);
  const proxy = await startTenantry(undefined, {
    mode: 'proxy',
    env: { ...node.env, TENANTRY_WAIT_LIMIT_MS: '120000' },
  });
  t.teardown(async () => {
    await proxy.stop();
    await node.stop();
  });
  await node.operator.post('/servers', { url: remote.url, region: 'remote', kind: 'shared' });
  const account = await node.signUp();
  await account.workspace('plain', { ddl: LEDGER });
  const { url } = await account.tenant('busy', 'plain');

  const move = (id: string, blueprint: string, isolation_level: number, region?: string) =>
    account.patch(`/tenants/${id}/isolation`, { blueprint, isolation_level, region });
  const regionOf = async (id: string) => (await account.get(`/tenants/${id}`)).databases[0].region;
  const moveAcross = async (id: string) => move(id, 'plain', 1, (await regionOf(id)) === 'local' ? 'remote' : 'local');
  const everyLeftover = async () => [...(await leftovers(node)), ...(await leftovers(node, remote.url))];
  return { node, proxy, remote, account, url: url as string, move, regionOf, moveAcross, everyLeftover };
}
