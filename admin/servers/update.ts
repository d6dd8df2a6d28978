import type { Updateable } from 'kysely';
import { z } from 'zod';
import type { Tables } from '../../shared/catalog/catalog.js';
import type { Server } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import type { Inspection } from '../engine/servers.js';
import { engineOf } from '../engine.js';
import { openRoute } from '../http/route.js';
import type { Services } from '../services.js';
import { canTakeOver, grantBackends, readLogin, requireFit, serverFields } from './admission.js';
import { describeServer, serverReply } from './describe.js';
import { sampleOf } from './reachability.js';
import { requireServer, superuserLogin } from './store.js';

const body = z.object({
  url: serverFields.url.optional(),
  ca: serverFields.ca.nullish().describe("null goes back to the system's authorities"),
  max_backends: serverFields.max_backends.optional(),
});
type Wanted = z.infer<typeof body>;

interface Change {
  values: Updateable<Tables['servers']>;
  warnings: string[];
}

export const updateServer = openRoute('operator', {
  method: 'patch',
  path: '/servers/{id}',
  summary: "Change a server's URL, authority or budget. The URL must reach the same cluster, or a promoted replica",
  body,
  reply: serverReply.extend({ warnings: z.array(z.string()) }),
  async handle({ services, params, body }) {
    const { catalog } = services;
    const server = await requireServer(catalog, params.id);
    const { values, warnings } = await planChange(services, server, body);
    if (Object.keys(values).length > 0) {
      await catalog.updateTable('servers').set(values).where('id', '=', server.id).execute();
      services.log.info({ server: server.id, changed: Object.keys(body) }, 'a server was changed');
    }
    return { ...(await describeServer(catalog, await requireServer(catalog, server.id))), warnings };
  },
});

async function planChange(services: Services, server: Server, { url, ca, max_backends }: Wanted): Promise<Change> {
  const movesLogin = url !== undefined || ca !== undefined;
  if (movesLogin) requireRegistered(server);
  else if (max_backends === undefined) return { values: {}, warnings: [] };
  else if (max_backends <= server.max_backends) {
    return { values: { max_backends, wanted_backends: max_backends }, warnings: [] };
  }
  const engine = engineOf(server);
  const given = url === undefined ? superuserLogin(services, server) : readLogin(engine, url);
  const authority = ca === undefined ? (given.address.ca ?? server.address.ca) : (ca ?? undefined);
  const login = { ...given, address: { ...given.address, ca: authority } };
  return engine.servers.inspect(services, { login, url }, async (inspection) => {
    const warnings: string[] = [];
    const room = inspection.backendBudget({ isFirst: server.is_first });
    const budget = grantBackends(room, max_backends ?? server.max_backends, warnings);
    const values = { max_backends: budget, wanted_backends: max_backends };
    if (!movesLogin) return { values, warnings };
    await requireSameCluster(services, server, inspection);
    if (!canTakeOver(server, inspection)) {
      const wanted = server.lacks.includes('superuser') ? `${server.superuser} or a superuser` : 'a superuser';
      const message = `That role could not manage the databases that are there; give the URL of ${wanted}.`;
      throw new ApiError('conflict', message, { reason: 'other_role' });
    }
    warnings.push(...(await requireFit(inspection, server.kind)));
    const { address, user: superuser, password, database: maintenance_database } = inspection.login;
    const stored = { address, superuser, sealed_password: services.vault.encrypt(password), maintenance_database };
    return { values: { ...values, ...stored, reachable: true, outage: null }, warnings };
  });
}

function requireRegistered({ provider, is_first }: Server): void {
  if (provider === 'registered' && !is_first) return;
  const message =
    provider === 'registered'
      ? "This server's URL is the setting TENANTRY_DATABASE_URL; change that, and restart the nodes."
      : 'Tenantry runs this cluster itself, so only its number of backends can be changed.';
  throw new ApiError('conflict', message, { reason: 'server_not_registered' });
}

async function requireSameCluster(services: Services, server: Server, inspection: Inspection): Promise<void> {
  const { systemId, startedAt, standby, missing } = await inspection.identify(await sampleOf(services, server));
  if (systemId !== server.system_id || missing.length > 0) {
    throw new ApiError(
      'conflict',
      'That URL reaches another cluster, or a copy that lacks some databases. Register it as a new server, and drain or evacuate this one.',
      { reason: 'other_cluster' },
    );
  }
  if (standby) {
    throw new ApiError('conflict', 'That URL reaches a standby; promote it first.', { reason: 'server_is_standby' });
  }
  const { identity: former } = await engineOf(server).servers.probe(services, server, []);
  if (!former || former.standby || former.startedAt === startedAt) return;
  throw new ApiError(
    'conflict',
    'The server at the present URL still takes writes, which the one at the new URL would lack; stop it first.',
    { reason: 'two_primaries' },
  );
}
