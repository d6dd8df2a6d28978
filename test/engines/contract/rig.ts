import { setTimeout as sleep } from 'node:timers/promises';
import type { Test } from 'tap';
import { startTenantry } from '../../support/tenantry.js';
import { until } from '../../support/wait.js';
import type { Change, Client, Driver } from './driver.js';

export type Rig = Awaited<ReturnType<typeof startRig>>;

export const withPassword = (url: string, password: string) => Object.assign(new URL(url), { password }).href;

/** A node, an account with the blueprint `shop`, and short ways to use a database through the driver. */
export async function startRig(t: Test, driver: Driver) {
  const node = await startTenantry(t, { env: { TENANTRY_IMPORT_ALLOW: '127.0.0.1/32' } });
  const account = await node.signUp();

  async function using<Result>(url: string, work: (client: Client) => Promise<Result>) {
    const client = await driver.connect(url);
    return work(client).finally(() => client.close());
  }
  const change = (url: string, name: Change) => using(url, (client) => client.change(name));

  async function workspace(name: string, mode = 'tenant'): Promise<string> {
    const { connection_string } = await account.post('/workspaces', { name, database: driver.database, mode });
    await change(connection_string, 'base');
    return connection_string;
  }

  /** A client that keeps writing, and notes what it was told, until `stop` or its first error. */
  async function startWriter(url: string, name: string) {
    const client = await driver.connect(url);
    const acknowledged: string[] = [];
    let stopped = false;
    const writing = (async () => {
      while (!stopped) {
        const entry = `${name} ${acknowledged.length}`;
        await client.add(entry);
        acknowledged.push(entry);
        await sleep(5);
      }
    })().catch((error: unknown) => error);
    async function writesMore() {
      const before = acknowledged.length;
      await Promise.race([writing, until(`${name} writes`, () => stopped || acknowledged.length > before + 5)]);
    }
    await writesMore();
    return {
      acknowledged,
      writesMore,
      /** Resolves to the error that ended it, if any did. */
      stop() {
        stopped = true;
        return writing.finally(() => client.close());
      },
    };
  }

  await workspace('shop');
  return {
    driver,
    node,
    account,
    workspace,
    startWriter,
    change,
    has: (url: string, name: Change) => using(url, (client) => client.has(name)),
    add: (url: string, entry: string) => using(url, (client) => client.add(entry)),
    entries: (url: string) => using(url, (client) => client.entries()),
    now: (url: string) => using(url, (client) => client.now()),
    tenant: async (id: string, blueprint = 'shop', database = {}) =>
      (await account.tenant(id, blueprint, database)).url as string,
    /** A key for one tenant, with its connection string. */
    async key(role: string, id: string, url: string) {
      const key = await account.post('/apikeys', { name: role, role, scope_type: 'tenant', scope_values: [id] });
      return { id: key.id, api: account.as(key.api_key), url: withPassword(url, key.proxy_password) };
    },
    /** Resolves to the tenant once its operation has ended well. */
    async settled(id: string) {
      const tenant = await account.tenantBecomes(id, 'ready');
      if (tenant.last_error) throw new Error(tenant.last_error);
      return tenant;
    },
  };
}
