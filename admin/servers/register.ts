import type pg from 'pg';
import { z } from 'zod';
import { connectClient } from '../../shared/catalog/catalog.js';
import type { Server } from '../../shared/catalog/tables/core.js';
import { ApiError, codeOf, messageOf, SQLSTATE } from '../../shared/errors.js';
import { word } from '../http/fields.js';
import { openRoute } from '../http/route.js';
import type { Services } from '../services.js';
import { queryServer } from './connections.js';
import { describeServer, serverReply } from './describe.js';
import { backendBudget, inspectServer } from './inspect.js';
import { regionName } from './regions.js';
import { checkRequirements } from './requirements.js';
import { clientConfig, parseServerUrl, type ServerLogin } from './server-url.js';
import { defaultRegion } from './store.js';

const QUERY_TIMEOUT_MS = 15_000;
const STARTED = 'SELECT extract(epoch FROM pg_postmaster_start_time())::text AS at';

const body = z.object({
  url: z.string().max(2_000).describe('A superuser URL. TLS is required off this host unless it says sslmode=disable'),
  region: regionName.optional(),
  kind: word(['shared', 'dedicated']).optional(),
  max_backends: z.int().min(1).max(100_000).optional(),
  ca: z.string().max(100_000).includes('-----BEGIN CERTIFICATE-----', 'must be a PEM certificate').optional(),
});

export const registerServer = openRoute('operator', {
  method: 'post',
  path: '/servers',
  summary: 'Register a PostgreSQL server',
  status: 201,
  body,
  reply: serverReply.extend({ warnings: z.array(z.string()) }),
  async handle({ services, body }) {
    const { client, login } = await logIn(body.url, body.ca);
    try {
      const { server, warnings } = await register(services, client, login, body);
      services.log.info({ server: server.id, region: server.region }, 'a server was registered');
      return { ...(await describeServer(services.catalog, server)), warnings };
    } finally {
      await client.end();
    }
  },
});

async function logIn(url: string, ca: string | undefined): Promise<{ client: pg.Client; login: ServerLogin }> {
  const login = readLogin(url, ca);
  const { address } = login;
  const connect = (): Promise<pg.Client> => connectClient({ ...clientConfig(login), query_timeout: QUERY_TIMEOUT_MS });
  try {
    const client = await connect().catch((error: unknown) => {
      // A server on this host is tried without TLS first, but may insist on it.
      const mayEncrypt = address.sslmode === 'disable' && !url.includes('sslmode=disable');
      if (!mayEncrypt || codeOf(error) !== SQLSTATE.invalidAuthorization) throw error;
      address.sslmode = 'require';
      return connect().catch((second: unknown) => Promise.reject(codeOf(second) ? second : error));
    });
    return { client, login };
  } catch (error) {
    const where = `${address.host}:${address.port}`;
    throw new ApiError('bad_request', `Cannot log in to PostgreSQL at ${where} (${messageOf(error)}); check the url.`);
  }
}

function readLogin(url: string, ca: string | undefined): ServerLogin {
  try {
    const login = parseServerUrl(url);
    return ca ? { ...login, address: { ...login.address, ca } } : login;
  } catch (error) {
    throw new ApiError('bad_request', `url: cannot be used, since ${messageOf(error)}.`);
  }
}

async function register(
  services: Services,
  client: pg.Client,
  login: ServerLogin,
  wanted: z.infer<typeof body>,
): Promise<{ server: Server; warnings: string[] }> {
  const facts = await inspectServer(client);
  const { missing, warnings } = await checkRequirements(client, login, facts);
  if (missing.length > 0) {
    throw new ApiError('bad_request', `This server cannot take tenants yet: ${missing.join('; ')}.`, { missing });
  }
  // Held until the connection ends: two registrations of one server take turns.
  await client.query("SELECT pg_advisory_lock(hashtext('tenantry registration'))");
  await refuseKnown(services, client, login, facts.systemId);
  const budget = backendBudget(facts, { isFirst: false });
  const max_backends = Math.min(wanted.max_backends ?? budget, budget);
  if (max_backends < (wanted.max_backends ?? 0)) {
    warnings.push(`max_backends is ${budget}, since max_connections leaves room for no more.`);
  }
  const server = await services.catalog
    .insertInto('servers')
    .values({
      kind: wanted.kind ?? 'shared',
      provider: 'registered',
      region: wanted.region ?? (await defaultRegion(services.catalog)),
      status: 'active',
      system_id: facts.systemId,
      address: login.address,
      superuser: login.user,
      sealed_password: services.vault.seal(login.password),
      maintenance_database: login.database,
      max_backends,
    })
    .returningAll()
    .executeTakeFirstOrThrow();
  return { server, warnings };
}

/** Servers made from one disk image share a system identifier, but not the microsecond in which they started. */
async function refuseKnown(services: Services, client: pg.Client, login: ServerLogin, systemId: string): Promise<void> {
  const startedAt = (await client.query<{ at: string }>(STARTED)).rows[0]?.at;
  const alike = services.catalog.selectFrom('servers').selectAll().where('system_id', '=', systemId);
  for (const known of await alike.execute()) {
    const sameAddress = known.address.host === login.address.host && known.address.port === login.address.port;
    if (sameAddress || (await queryServer(services, known, STARTED).catch(() => []))[0]?.at === startedAt) {
      throw new ApiError('conflict', `This server is registered already, as ${known.id}; remove that first.`, {
        id: known.id,
      });
    }
  }
}
