import type pg from 'pg';
import { z } from 'zod';
import type { ServerLogin } from '../../shared/catalog/server-address.js';
import type { Server } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import { superuserLogin } from '../engines/postgres/servers/connections.js';
import { grantBackends, inspectServer, startedAt } from '../engines/postgres/servers/inspect.js';
import { logIn, readLogin, serverFields } from '../engines/postgres/servers/log-in.js';
import { briefly } from '../engines/postgres/servers/probe.js';
import { requireFit } from '../engines/postgres/servers/requirements.js';
import { word } from '../http/fields.js';
import { openRoute } from '../http/route.js';
import type { Services } from '../services.js';
import { describeServer, serverReply } from './describe.js';
import { checkServer } from './reachability.js';
import { regionName } from './regions.js';
import { defaultRegion } from './store.js';

const body = z.object({
  url: serverFields.url,
  region: regionName.optional(),
  kind: word(['shared', 'dedicated']).optional(),
  max_backends: serverFields.max_backends.optional(),
  ca: serverFields.ca.optional(),
});

export const registerServer = openRoute('operator', {
  method: 'post',
  path: '/servers',
  summary: 'Register a PostgreSQL server',
  status: 201,
  body,
  reply: serverReply.extend({ warnings: z.array(z.string()) }),
  async handle({ services, body }) {
    const given = readLogin(body.url);
    const address = { ...given.address, ca: body.ca ?? given.address.ca };
    const { client, login } = await logIn({ ...given, address }, body.url);
    try {
      const { server, warnings } = await register(services, client, login, body);
      services.log.info({ server: server.id, region: server.region }, 'a server was registered');
      return { ...(await describeServer(services.catalog, server)), warnings };
    } finally {
      await client.end();
    }
  },
});

async function register(
  services: Services,
  client: pg.Client,
  login: ServerLogin,
  wanted: z.infer<typeof body>,
): Promise<{ server: Server; warnings: string[] }> {
  const facts = await inspectServer(client);
  const kind = wanted.kind ?? 'shared';
  const warnings = await requireFit(services, { client, login }, facts, kind);
  // Held until the connection ends: two registrations of one server take turns.
  await client.query("SELECT pg_advisory_lock(hashtext('tenantry registration'))");
  await refuseKnown(services, client, login, facts.systemId);
  const max_backends = grantBackends(facts, wanted.max_backends, { isFirst: false }, warnings);
  const server = await services.catalog
    .insertInto('servers')
    .values({
      kind,
      provider: 'registered',
      region: wanted.region ?? (await defaultRegion(services.catalog)),
      status: 'active',
      system_id: facts.systemId,
      address: login.address,
      superuser: login.user,
      sealed_password: services.vault.encrypt(login.password),
      maintenance_database: login.database,
      max_backends,
    })
    .returningAll()
    .executeTakeFirstOrThrow();
  return { server, warnings };
}

async function refuseKnown(services: Services, client: pg.Client, login: ServerLogin, systemId: string): Promise<void> {
  const started = await startedAt(client);
  const alike = services.catalog
    .selectFrom('servers')
    .selectAll()
    .where('system_id', '=', systemId)
    .where('status', '!=', 'starting');
  for (const known of await alike.execute()) {
    const sameAddress = known.address.host === login.address.host && known.address.port === login.address.port;
    // An empty server may stand where one has been lost, and be the place to evacuate that one to.
    if (sameAddress && (await checkServer(services, known)) === 'replaced') continue;
    if (sameAddress || (await briefly(superuserLogin(services, known), startedAt).catch(() => '')) === started) {
      throw new ApiError('conflict', `This server is registered already, as ${known.id}; remove that first.`, {
        reason: 'server_exists',
        id: known.id,
      });
    }
  }
}
