import type { Test } from 'tap';
import { countBackends, SLEEPING } from '../support/backends.js';
import { withParts } from '../support/postgres.js';
import { type NodeOptions, startTenantry, type TenantryNode } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { WireClient } from './wire-client.js';

/** A running node with one process, so that a pool's size says exactly which backends its clients share. */
export async function install(t: Test, env: NodeJS.ProcessEnv = {}, options: NodeOptions = {}) {
  return withShortcuts(await startTenantry(t, { ...options, env: { TENANTRY_WORKERS: '1', ...env } }));
}

/** A new account on a node, with short ways to what the pool's tests need. */
export async function withShortcuts(node: TenantryNode) {
  const account = await node.signUp();
  let count = 0;
  return {
    node,
    account,
    /** A control workspace with these settings. */
    async workspace(settings: object = {}, ddl = '') {
      const name = `w${++count}`;
      const workspace = await account.workspace(name, { mode: 'control', ddl });
      if (Object.keys(settings).length > 0) await account.post(`/workspaces/${name}/settings`, settings);
      return { ...workspace, name };
    },
    /** A tenant of a new blueprint. */
    async tenant(settings: object = {}, ddl = '') {
      const name = `b${++count}`;
      await account.workspace(name, { ddl });
      if (Object.keys(settings).length > 0) await account.post(`/workspaces/${name}/settings`, settings);
      return { ...(await account.tenant(`t${count}`, name)), blueprint: name };
    },
    /** The same URL, with a key of this role that is scoped to its workspace or tenant. */
    async as(role: string, url: string) {
      const name = new URL(url).pathname.slice(1);
      const [scope_type, id] = name.includes('__')
        ? ['tenant', name.split('__')[1]]
        : ['workspace', name.replace('_workspace', '')];
      const key = await account.post('/apikeys', { name: role, role, scope_type, scope_values: [id] });
      return withParts(url, { password: key.proxy_password });
    },
    /** Resolves once a backend is sleeping in a statement that holds `marker`. */
    sleeping: (marker: string) =>
      until(`${marker} runs`, () => countBackends(node.serverUrl, `${SLEEPING} AND query LIKE '%${marker}%'`)),
    /** Changes the row of the route behind `url`, as the control plane would. */
    async changeRoute(url: string, assignments: string) {
      await node.catalog(`UPDATE routes SET ${assignments} WHERE name = $1`, [new URL(url).pathname.slice(1)]);
      // A call that changes something is answered only after the node has heard of all earlier changes.
      await account.patch(`/projects/${account.projectId}`, {});
    },
    async metric(series: string) {
      const { text } = await node.operator.call('GET', '/metrics');
      const lines = text.split('\n').filter((line) => line.startsWith(`tenantry_pool_${series}`));
      return lines.reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0);
    },
  };
}

/** Clients that are closed when the subtest ends. */
export async function clients(t: Test, url: string, count: number, startup: Record<string, string> = {}) {
  const all: WireClient[] = [];
  t.teardown(() => {
    for (const client of all) client.close();
  });
  while (all.length < count) all.push(await WireClient.connect(url, startup));
  return all;
}
