import { sql } from 'kysely';
import { z } from 'zod';
import type { Catalog } from '../../../shared/catalog/catalog.js';
import type { Server } from '../../../shared/catalog/tables/core.js';
import type { Evacuee } from '../../../shared/catalog/tables/evacuations.js';
import { ApiError } from '../../../shared/errors.js';
import { timestamp } from '../../http/fields.js';
import { openRoute } from '../../http/route.js';
import { releaseEvacuated } from '../../servers/dedicated.js';
import { describeOutage, isGone } from '../../servers/outages.js';
import { checkServer } from '../../servers/reachability.js';
import { regionName } from '../../servers/regions.js';
import { requireSuccessor } from '../../servers/routes.js';
import { requireServer } from '../../servers/store.js';
import type { Services } from '../../services.js';
import { queueEvacuation } from './job.js';
import { planEvacuation } from './plan.js';
import { lostProxiesRouteUntil, releaseOnceHeard } from './proxies.js';

const ROWS_PER_INSERT = 1_000;

const reply = z.object({
  id: z.string(),
  status: z.enum(['planned', 'waiting', 'running', 'completed', 'incomplete']).describe('`incomplete` has left some'),
  waiting_until: timestamp.nullable().describe('Until when a proxy that has lost the catalog may still route there'),
  databases: z.array(
    z.object({
      name: z.string(),
      project_id: z.string(),
      kind: z.enum(['tenant', 'workspace', 'branch']),
      status: z.enum(['waiting', 'rebuilding', 'rebuilt', 'left']),
      as_of: timestamp.nullable().describe('It holds all that was committed before. Null without a usable backup'),
      old_copy: z.string().describe("Its database's name on the evacuated server"),
      warnings: z.array(z.string()),
    }),
  ),
});
type Reply = z.infer<typeof reply>;

export const evacuateServer = openRoute('operator', {
  method: 'post',
  path: '/servers/{id}/evacuate',
  summary: 'Give up a server that is gone, and rebuild its databases elsewhere from their backups',
  body: z.object({
    region: regionName.optional().describe("Where to; by default the server's own region"),
    dry_run: z.boolean().default(false).describe("Say how old each database's data would be, but start nothing"),
    accept_losses: z.boolean().default(false).describe('Make a database that has no usable backup anew, empty'),
    proxies_stopped: z.boolean().default(false).describe('The proxies that have lost the catalog are known to be off'),
  }),
  reply,
  async handle({ services, params, body }) {
    const { catalog } = services;
    const server = await requireServer(catalog, params.id);
    await requireGone(services, server);
    const region = body.region ?? server.drain_region ?? server.region;
    const planned = await planEvacuation(services, server, body.accept_losses);
    if (planned.some(({ status }) => status !== 'left')) await requireSuccessor(services, server, region);
    if (body.dry_run) return { ...(await describe(services, server, planned)), status: 'planned' as const };
    await catalog.transaction().execute(async (transaction) => {
      if (body.proxies_stopped) await transaction.deleteFrom('lost_proxies').execute();
      await begin(transaction, server, region, planned);
    });
    services.log.warn({ server: server.id, databases: planned.length }, 'a server is being evacuated');
    await releaseOnceHeard(services, server.id);
    return describe(services, server, await evacueesOf(catalog, server));
  },
});

export const getEvacuation = openRoute('operator', {
  method: 'get',
  path: '/servers/{id}/evacuation',
  summary: "Follow a server's evacuation",
  reply,
  async handle({ services, params }) {
    const server = await requireServer(services.catalog, params.id);
    if (server.evacuated_at) return describe(services, server, await evacueesOf(services.catalog, server));
    throw new ApiError('not_found', 'This server has not been evacuated.', { reason: 'no_such_evacuation' });
  },
});

async function requireGone(services: Services, server: Server): Promise<void> {
  const refuse = (reason: string, message: string): ApiError =>
    new ApiError('conflict', message, { reason, server_id: server.id });
  if (server.holds_catalog) {
    throw refuse('server_holds_catalog', 'This server holds the catalog; if it is lost, use `tenantry restore`.');
  }
  if (server.provider === 'local' && server.status !== 'active' && server.status !== 'draining') {
    throw refuse('server_not_in_use', `This cluster is ${server.status}, and holds nothing to evacuate.`);
  }
  const outage = await checkServer(services, server);
  if (!outage) throw refuse('server_answers', 'This server answers; drain it instead, which loses nothing.');
  if (!isGone(outage)) throw refuse('server_refuses', `This server answers, but ${describeOutage(server, outage)}.`);
}

async function begin(transaction: Catalog, server: Server, region: string, planned: Evacuee[]): Promise<void> {
  await transaction
    .updateTable('servers')
    .set({ status: 'draining', drain_region: region, evacuated_at: sql`coalesce(evacuated_at, now())`, fenced: false })
    .where('id', '=', server.id)
    .execute();
  // Templates, and whatever was due to be dropped there, are forgotten.
  await sql`DELETE FROM databases WHERE server_id = ${server.id}
    AND NOT EXISTS (SELECT FROM routes WHERE database_id = databases.id)`.execute(transaction);
  const leaving = planned.filter(({ status }) => status !== 'left').map(({ database_id }) => database_id);
  await sql`UPDATE routes SET held = true WHERE database_id = ANY(${leaving})`.execute(transaction);
  for (let from = 0; from < planned.length; from += ROWS_PER_INSERT) {
    await transaction
      .insertInto('evacuations')
      .values(planned.slice(from, from + ROWS_PER_INSERT))
      .onConflict((conflict) =>
        conflict
          .columns(['server_id', 'database_id'])
          .doUpdateSet(({ ref }) => ({
            status: sql`CASE evacuations.status WHEN 'left' THEN excluded.status ELSE evacuations.status END`,
            as_of: ref('excluded.as_of'),
            home_id: ref('excluded.home_id'),
            warnings: ref('excluded.warnings'),
            accept_losses: ref('excluded.accept_losses'),
          }))
          .where('evacuations.status', 'not in', ['switched', 'rebuilt']),
      )
      .execute();
  }
  for (const homeId of new Set(planned.map(({ home_id }) => home_id))) {
    await queueEvacuation(transaction, { serverId: server.id, homeId });
  }
  await releaseEvacuated(transaction, server);
}

/** One that was left, and has since been moved off or deleted, is no longer of concern. */
function evacueesOf(catalog: Catalog, server: Server): Promise<Evacuee[]> {
  return catalog
    .selectFrom('evacuations')
    .selectAll()
    .where('server_id', '=', server.id)
    .where(sql<boolean>`(status <> 'left' OR EXISTS (SELECT FROM routes WHERE database_id = evacuations.database_id))`)
    .orderBy('project_id')
    .orderBy('name')
    .execute();
}

async function describe(services: Services, { id }: Server, evacuees: Evacuee[]): Promise<Reply> {
  const databases = evacuees.map(({ name, project_id, kind, status, as_of, database_name: old_copy, warnings }) => {
    const shown = status === 'switched' ? 'rebuilding' : status;
    return { name, project_id, kind, status: shown, as_of, old_copy, warnings };
  });
  const has = (status: string): boolean => databases.some((database) => database.status === status);
  if (has('waiting')) return { id, status: 'waiting', waiting_until: await lostProxiesRouteUntil(services), databases };
  const ended = has('left') ? 'incomplete' : 'completed';
  return { id, status: has('rebuilding') ? 'running' : ended, waiting_until: null, databases };
}
