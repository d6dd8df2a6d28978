import { execFileSync } from 'node:child_process';
import { cliUser } from '../../cli/user.js';
import type { startPostgres } from '../../support/postgres.js';
import { postmastersIn, signal } from '../../support/scratch.js';
import type { TenantryNode } from '../../support/tenantry.js';
import { until } from '../../support/wait.js';

export type Postgres = Awaited<ReturnType<typeof startPostgres>>;

/** Someone at a shell with the operator's token, and the node's settings. */
export const operatorAt = (node: TenantryNode) => cliUser({ ...node.env, TENANTRY_URL: node.url });

/** Signals a server's postmaster and all its children. */
export function signalServer({ cluster }: Postgres, name: NodeJS.Signals) {
  const [postmaster] = postmastersIn(cluster.folder);
  signal(postmaster, name);
  const children = execFileSync('pgrep', ['-P', String(postmaster)], { encoding: 'utf8' });
  for (const pid of children.trim().split('\n')) signal(Number(pid), name);
}

export function outageShows(node: TenantryNode, id: string, outage: string | null) {
  return until(
    `the outage is ${outage}`,
    async () => (await node.operator.get(`/servers/${id}`)).outage === outage,
    60_000,
  );
}

export async function gauge(node: TenantryNode, name: string, kind: string) {
  const { text } = await node.operator.call('GET', '/metrics');
  return Number(new RegExp(`^${name}\\{.*kind="${kind}".*\\} (.+)$`, 'm').exec(text)?.[1]);
}

export function evacuationEnds(node: TenantryNode, id: string) {
  const ended = async () => {
    const evacuation = await node.operator.get(`/servers/${id}/evacuation`);
    return ['completed', 'incomplete'].includes(evacuation.status) && evacuation;
  };
  return until('the evacuation ends', ended, 240_000);
}
