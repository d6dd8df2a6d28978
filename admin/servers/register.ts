import { z } from 'zod';
import type { Server } from '../../shared/catalog/tables/core.js';
import { DESCRIPTORS } from '../../shared/engines/index.js';
import { ApiError } from '../../shared/errors.js';
import type { Inspection } from '../engine/servers.js';
import { type Engine, engineOf } from '../engine.js';
import { word } from '../http/fields.js';
import { invalidInput } from '../http/input.js';
import { openRoute } from '../http/route.js';
import type { Services } from '../services.js';
import { grantBackends, readLogin, requireFit, serverFields } from './admission.js';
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
  summary: 'Register a database server',
  status: 201,
  body,
  reply: serverReply.extend({ warnings: z.array(z.string()) }),
  async handle({ services, body }) {
    const { url, ca } = body;
    const engine = engineOfUrl(url);
    const given = readLogin(engine, url);
    const login = { ...given, address: { ...given.address, ca: ca ?? given.address.ca } };
    const { server, warnings } = await engine.servers.inspect(services, { login, url }, (inspection) =>
      register(services, engine.descriptor.name, inspection, body),
    );
    services.log.info({ server: server.id, region: server.region }, 'a server was registered');
    return { ...(await describeServer(services.catalog, server)), warnings };
  },
});

function engineOfUrl(url: string): Engine {
  const scheme = url.trim().toLowerCase().split(':')[0] ?? '';
  const descriptor = DESCRIPTORS.find(({ schemes }) => schemes.includes(scheme));
  if (descriptor) return engineOf({ engine: descriptor.name });
  const examples = DESCRIPTORS.map(({ schemes }) => `${schemes[0]}://user:password@host`).join(' or ');
  const cause = scheme === 'mariadb' ? 'MariaDB is not supported' : `it is not a URL such as ${examples}`;
  throw invalidInput({ path: ['url'], message: `cannot be used, since ${cause}` });
}

async function register(
  services: Services,
  engine: string,
  inspection: Inspection,
  wanted: z.infer<typeof body>,
): Promise<{ server: Server; warnings: string[] }> {
  const { login } = inspection;
  const kind = wanted.kind ?? 'shared';
  const warnings = await requireFit(inspection, kind);
  // Two registrations of one server take turns.
  await inspection.lock();
  await refuseKnown(services, engine, inspection);
  const max_backends = grantBackends(inspection.backendBudget({ isFirst: false }), wanted.max_backends, warnings);
  const server = await services.catalog
    .insertInto('servers')
    .values({
      engine,
      kind,
      provider: 'registered',
      region: wanted.region ?? (await defaultRegion(services.catalog)),
      status: 'active',
      system_id: (await inspection.identify([])).systemId,
      address: login.address,
      superuser: login.user,
      lacks: inspection.lacks,
      sealed_password: services.vault.encrypt(login.password),
      maintenance_database: login.database,
      max_backends,
    })
    .returningAll()
    .executeTakeFirstOrThrow();
  return { server, warnings };
}

async function refuseKnown(services: Services, engine: string, inspection: Inspection): Promise<void> {
  const { login } = inspection;
  const { systemId, startedAt } = await inspection.identify([]);
  const alike = services.catalog
    .selectFrom('servers')
    .selectAll()
    .where('engine', '=', engine)
    .where('system_id', '=', systemId)
    .where('status', '!=', 'starting');
  for (const known of await alike.execute()) {
    const sameAddress = known.address.host === login.address.host && known.address.port === login.address.port;
    // An empty server may stand where one has been lost, and be the place to evacuate that one to.
    if (sameAddress && (await checkServer(services, known)) === 'replaced') continue;
    if (sameAddress || (await engineOf(known).servers.probe(services, known, [])).identity?.startedAt === startedAt) {
      throw new ApiError('conflict', `This server is registered already, as ${known.id}; remove that first.`, {
        reason: 'server_exists',
        id: known.id,
      });
    }
  }
}
