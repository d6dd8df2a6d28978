import { sql } from 'kysely';
import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Server } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import { failedAs } from '../engine/errors.js';
import { flag } from '../http/fields.js';
import { pageQuery, pageReply, paginate } from '../http/pagination.js';
import { openRoute } from '../http/route.js';
import type { Services } from '../services.js';
import { dropDatabase } from './databases.js';
import { finishRetiring, retireServer } from './dedicated.js';
import { describeServer, describeServers, type ServerReply, serverReply } from './describe.js';
import { requireReachable } from './reachability.js';
import { regionName } from './regions.js';
import { findDatabases, requireServer } from './store.js';

export const listServers = openRoute('operator', {
  method: 'get',
  path: '/servers',
  summary: 'List servers',
  query: pageQuery,
  reply: pageReply.extend({ servers: z.array(serverReply) }),
  async handle({ services: { catalog }, query }) {
    const { rows, page } = await paginate(catalog.selectFrom('servers').selectAll(), query, ['created_at', 'id']);
    return { servers: await describeServers(catalog, rows), ...page };
  },
});

export const getServer = openRoute('operator', {
  method: 'get',
  path: '/servers/{id}',
  summary: 'Read a server, with what lives on it',
  reply: serverReply,
  handle: async ({ services: { catalog }, params }) => describeServer(catalog, await requireServer(catalog, params.id)),
});

export const drainServer = openRoute('operator', {
  method: 'post',
  path: '/servers/{id}/drain',
  summary: 'Move everything off a server, and give it nothing new',
  body: z.object({ region: regionName.optional().describe("Where to; by default the server's own region") }),
  reply: serverReply,
  async handle({ services, params, body }) {
    const server = await requireServer(services.catalog, params.id);
    const region = body.region ?? server.region;
    const { tenants, workspaces, branches } = await describeServer(services.catalog, server);
    if (tenants + workspaces + branches > 0) {
      await requireReachable(services, server);
      await requireSuccessor(services, server, region);
    }
    return setDraining(services.catalog, server, region);
  },
});

export const endDrain = openRoute('operator', {
  method: 'delete',
  path: '/servers/{id}/drain',
  summary: 'Stop draining a server, and put it back to use',
  reply: serverReply,
  async handle({ services: { catalog }, params }) {
    const server = await requireServer(catalog, params.id);
    if (!server.evacuated_at) return setDraining(catalog, server, null);
    throw new ApiError('conflict', 'This server has been evacuated; to use it again, remove it and register it anew.', {
      reason: 'server_evacuated',
    });
  },
});

export const removeServer = openRoute('operator', {
  method: 'delete',
  path: '/servers/{id}',
  summary: 'Remove a server on which nothing lives',
  query: z.object({
    force: flag.default(false).describe('Forget it although it is down or evacuated, and is not cleaned'),
  }),
  reply: z.object({ id: z.string() }),
  async handle({ services, params, query }) {
    const { catalog } = services;
    const server = await catalog.transaction().execute((transaction) => closeServer(transaction, params.id));
    if (!query.force && server.evacuated_at) {
      throw new ApiError(
        'conflict',
        'The server may still hold the old copies of its databases, with their last writes; add ?force=true to forget them.',
        { reason: 'server_has_old_copies', server_id: server.id },
      );
    }
    if (server.provider === 'local' && !server.evacuated_at) {
      await catalog.transaction().execute((transaction) => retireServer(transaction, server));
      if (server.home_id === services.homeId) await finishRetiring(services, server.id);
      return { id: server.id };
    }
    if (!(await dropLeftovers(services, server)) && !query.force) {
      throw new ApiError(
        'unavailable',
        'The server is down and still holds leftovers; start it, or add ?force=true to forget them.',
        { reason: 'server_has_leftovers', server_id: server.id },
      );
    }
    await catalog.transaction().execute(async (transaction) => {
      await closeServer(transaction, server.id);
      await transaction.deleteFrom('databases').where('server_id', '=', server.id).execute();
      await transaction.deleteFrom('servers').where('id', '=', server.id).execute();
    });
    services.log.info({ server: server.id }, 'a server was removed');
    return { id: server.id };
  },
});

/** Resolves to false if the server cannot be reached for that. */
async function dropLeftovers(services: Services, server: Server): Promise<boolean> {
  try {
    for (const database of await findDatabases(services.catalog, (eb) => eb('server_id', '=', server.id))) {
      await dropDatabase(services, database);
    }
    return true;
  } catch (error) {
    if (server.outage || failedAs(error, 'unreachable')) return false;
    throw error;
  }
}

export async function requireSuccessor({ catalog, config }: Services, server: Server, region: string): Promise<void> {
  if (server.kind === 'dedicated' && region === config.region) return;
  const successor = await catalog
    .selectFrom('servers')
    .select('id')
    .where((eb) => eb.and({ engine: server.engine, kind: server.kind, region, status: 'active', reachable: true }))
    .where('id', '!=', server.id)
    .where('tenant_id', 'is', null)
    .where(sql<boolean>`${server.lacks.includes('tenants') ? 'workspaces' : 'tenants'} <> ALL(lacks)`)
    .executeTakeFirst();
  if (successor) return;
  throw new ApiError(
    'conflict',
    `No other ${server.kind} server in region "${region}" can take its databases; register or undrain one, or name another region.`,
    { reason: 'no_successor', region },
  );
}

async function setDraining(catalog: Catalog, server: Server, region: string | null): Promise<ServerReply> {
  const changed = await catalog
    .updateTable('servers')
    .set({ status: region ? 'draining' : 'active', drain_region: region })
    .where('id', '=', server.id)
    .where('status', 'in', ['active', 'draining'])
    .returningAll()
    .executeTakeFirstOrThrow(
      () => new ApiError('conflict', `This server is ${server.status}; try again when it is active.`),
    );
  // Asking again is asking to try again now.
  const here = catalog.selectFrom('databases').select('id').where('server_id', '=', server.id);
  await catalog.deleteFrom('failed_moves').where('database_id', 'in', here).execute();
  return describeServer(catalog, changed);
}

/** Stops new databases from coming, unless something lives there or is on its way. */
async function closeServer(transaction: Catalog, id: string): Promise<Server> {
  const server = await requireServer(transaction, id);
  if (server.is_first)
    throw new ApiError('conflict', 'The first server comes from the settings, so it can be drained but not removed.');
  if (server.provider === 'local' && server.kind === 'dedicated' && !server.evacuated_at) {
    throw new ApiError('conflict', 'A local cluster goes by itself when its tenant is deleted for good or moves away.');
  }
  await transaction.selectFrom('servers').select('id').where('id', '=', id).forUpdate().execute();
  const { rows } = await sql`
    SELECT FROM databases WHERE server_id = ${id} AND (id IN (SELECT database_id FROM routes) OR drop_after > now())
    UNION ALL SELECT FROM moves WHERE target_server_id = ${id}
    UNION ALL SELECT FROM servers JOIN tenants ON tenants.id = tenant_id
      WHERE servers.id = ${id} AND tenants.status IN ('provisioning', 'failed')
    LIMIT 1`.execute(transaction);
  if (rows.length > 0) {
    const { tenants, workspaces, branches } = await describeServer(transaction, server);
    throw new ApiError(
      'conflict',
      `This server is in use (tenants: ${tenants}, workspaces: ${workspaces}, branches: ${branches}); empty it with POST /servers/${id}/drain first.`,
      { reason: 'server_in_use', server_id: id, tenants, workspaces, branches },
    );
  }
  await transaction.updateTable('servers').set({ status: 'draining' }).where('id', '=', id).execute();
  return server;
}
