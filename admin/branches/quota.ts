import { sql } from 'kysely';
import type { Server } from '../../shared/catalog/tables/core.js';
import { mapLimited } from '../../shared/concurrency.js';
import { engineOf } from '../engine.js';
import type { Sweep } from '../jobs/job.js';
import type { Services } from '../services.js';
import { applyQuotas } from '../tenants/quota.js';

const SERVERS_AT_ONCE = 8;

/** For every kind of database. The survey of servers measures all but branches. */
export const enforceQuotas: Sweep = {
  name: 'quotas',
  everyMs: 2_000,
  async run(services: Services): Promise<void> {
    await services.catalog.transaction().execute((transaction) => applyQuotas(transaction));
    const shared = services.catalog.selectFrom('servers').selectAll().where('kind', '=', 'shared');
    await mapLimited(await shared.where('reachable', '=', true).execute(), SERVERS_AT_ONCE, (server) =>
      measureBranches(services, server).catch((error: unknown) =>
        services.log.debug({ err: error, server: server.id }, 'could not measure branches'),
      ),
    );
    await sql`
      UPDATE routes SET over_quota = used.over
      FROM (SELECT project_id, sum(storage_bytes) > storage_quota_gib * 2 ^ 30 AS over
            FROM branches JOIN projects ON projects.id = project_id GROUP BY project_id, storage_quota_gib) used
      JOIN branches USING (project_id)
      WHERE routes.owner_id = branches.id AND routes.over_quota <> used.over`.execute(services.catalog);
  },
};

async function measureBranches(services: Services, server: Server): Promise<void> {
  const known = await services.catalog
    .selectFrom('branches')
    .innerJoin('routes', 'routes.owner_id', 'branches.id')
    .innerJoin('databases', 'databases.id', 'routes.database_id')
    .select(['branches.id', 'databases.name', 'measured_commits as commits'])
    .where('server_id', '=', server.id)
    .execute();
  if (known.length === 0) return;
  const ids = new Map(known.map(({ name, id }) => [name, id]));
  const measured = await engineOf(server).databases.measure(services, server, known);
  const sizes = measured.map((size) => ({ ...size, id: ids.get(size.name) }));
  if (sizes.length === 0) return;
  await sql`
    UPDATE branches SET storage_bytes = bytes, measured_commits = commits
    FROM jsonb_to_recordset(${JSON.stringify(sizes)}) AS size (id uuid, bytes bigint, commits bigint)
    WHERE branches.id = size.id AND bytes IS NOT NULL
      AND (storage_bytes, measured_commits) IS DISTINCT FROM (bytes, commits)`.execute(services.catalog);
}
