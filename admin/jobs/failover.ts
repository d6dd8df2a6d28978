/** Work that meets a server in the middle of a failover waits for that, instead of using up its tries. */

import { sql } from 'kysely';
import type { Server } from '../../shared/catalog/tables/core.js';
import { nodeState, type Services } from '../services.js';

const CLUSTER_PATIENCE_MS = 120_000;
/** A failure after this long without one belongs to another outage. */
const SAME_OUTAGE_MS = 30_000;

const outages = nodeState(() => new Map<string, { since: number; last: number }>());

/** Notes that the work named `key` could not reach that server, or one unknown. Resolves to whether to wait on. */
export async function awaitsFailover(services: Services, key: string, server?: Server): Promise<boolean> {
  const [known, now] = [outages(services), performance.now()];
  for (const [other, { last }] of known) if (now - last > SAME_OUTAGE_MS) known.delete(other);
  const since = known.get(key)?.since ?? now;
  known.set(key, { since, last: now });
  const patienceMs = services.config.failoverPatienceMs;
  return now - since < (patienceMs ?? ((await mayFailOver(services, server)) ? CLUSTER_PATIENCE_MS : 0));
}

async function mayFailOver({ catalog }: Services, server: Server | undefined): Promise<boolean> {
  if (server) return server.address.hosts !== undefined;
  const clusters = catalog.selectFrom('servers').select('id').where(sql<boolean>`address ? 'hosts'`);
  return (await clusters.executeTakeFirst()) !== undefined;
}
