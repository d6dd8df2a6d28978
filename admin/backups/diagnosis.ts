/** What `tenantry doctor` has a node try, since it is the node's programs, settings and network that count. */

import { z } from 'zod';
import { mapLimited } from '../../shared/concurrency.js';
import { messageOf } from '../../shared/errors.js';
import { openStore } from '../backup-store/store.js';
import { listVerifyFailures } from '../backup-store/verifications.js';
import { tryCatalogDump } from '../catalog-server/backup.js';
import { openRoute } from '../http/route.js';
import { diagnoseServer } from '../servers/diagnosis.js';
import type { Services } from '../services.js';

const SERVERS_AT_ONCE = 4;

const problems = z.array(z.string());

export const diagnose = openRoute('operator', {
  method: 'get',
  path: '/diagnosis',
  summary: 'Try every server, the backup store, and what backups, archives and recovery need of this node',
  reply: z.object({
    servers: z.array(
      z.object({
        id: z.string(),
        host: z.string(),
        port: z.number(),
        problems,
        warnings: z.array(z.string()),
      }),
    ),
    catalog: z.object({ problems }),
    store: z.object({ problems }),
    verification: z.object({ problems }),
  }),
  async handle({ services }) {
    const inUse = await services.catalog
      .selectFrom('servers')
      .leftJoin('wal_archives', (join) => join.onRef('server_id', '=', 'servers.id').on('ended_at', 'is', null))
      .selectAll('servers')
      .select('wal_archives.error as archive_error')
      .where('status', 'in', ['active', 'draining'])
      .where((eb) =>
        eb('evacuated_at', 'is', null).or('servers.id', 'in', eb.selectFrom('databases').select('server_id')),
      )
      .orderBy('servers.created_at')
      .execute();
    const servers = await mapLimited(inUse, SERVERS_AT_ONCE, async (server) => {
      const { problems, warnings } = await diagnoseServer(services, server);
      if (server.archive_error && problems.length === 0)
        problems.push(`Its archive is failing: ${server.archive_error}`);
      return { id: server.id, host: server.address.host, port: server.address.port, problems, warnings };
    });
    return {
      servers,
      catalog: await attempt(tryCatalogDump(services).then(() => [])),
      store: await attempt(tryStore(services)),
      verification: await attempt(listVerifyFailures(services.catalog)),
    };
  },
});

async function attempt(trial: Promise<string[]>): Promise<{ problems: string[] }> {
  return { problems: await trial.catch((error: unknown) => [messageOf(error)]) };
}

async function tryStore(services: Services): Promise<string[]> {
  const refused = await (await openStore(services)).tryPermissions();
  return refused.map(({ permission, error }) => `${permission} fails (${error}).`);
}
