/** Which shared server takes a new database. */
import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Server } from '../../shared/catalog/tables/core.js';
import { KeyedSemaphore } from '../../shared/concurrency.js';
import { ApiError, SetupError } from '../../shared/errors.js';
import { engineOf } from '../engine.js';
import { nodeState, type Services } from '../services.js';
import { dropDiscardedNamed, publicName } from './databases.js';
import { recordLocalServer, requirePrograms, startLocalServer } from './local.js';
import { serverUnreachable } from './outages.js';
import { holdsOneDatabase, SOLE_NAME } from './sole.js';
import { defaultRegionSql } from './store.js';

/** Databases in use, and those on their way. */
const LOAD = sql<number>`
  (SELECT count(*) FROM databases
   WHERE server_id = servers.id AND drop_after IS NULL AND kind IN ('tenant', 'workspace', 'branch'))
  + (SELECT count(*) FROM moves WHERE target_server_id = servers.id)`;

interface Placement {
  engine: string;
  /** By default, the first server's. */
  region?: string;
  /** The name of the database's route. */
  name?: string;
  /** It is a workspace with a blueprint, which goes where its changes can be captured, if need be to another region. */
  captured?: boolean;
  /** A server's id for each database that the caller is making there and has not recorded yet. */
  building?: readonly string[];
  lastResorts?: readonly string[];
}

const turns = nodeState(() => new KeyedSemaphore());

/** Lets creations that may want the same public name go one at a time, so that the second sees the first. */
export function takingName<Result>(
  services: Services,
  engines: { engine: string }[],
  name: string,
  work: () => Promise<Result>,
): Promise<Result> {
  return engines.some((one) => engineOf(one).descriptor.publicNames)
    ? turns(services).take(`name ${name}`, 1, work)
    : work();
}

/** The least loaded shared server that fits. Where a server holds a name once, this node starts one if none does. */
export async function chooseSharedServer(
  services: Services,
  placement: Placement,
  catalog: Catalog = services.catalog,
): Promise<Server> {
  const { engine, region } = placement;
  const name = publicName(placement, placement.name);
  const { publicNames, processPerDatabase } = engineOf(placement).descriptor;
  if (name || processPerDatabase) await dropDiscardedNamed(services, name ?? SOLE_NAME);
  const find = (where: string | undefined): Promise<Server | undefined> =>
    findServer(services, catalog, { ...placement, name, region: where });
  const found = await find(region);
  if (found) return found;
  const home = services.config.region;
  if (placement.captured && (await findServer(services, catalog, { engine, region, name }))) {
    const anywhere = async (): Promise<Server> =>
      (await findServer(services, catalog, { ...placement, name, anyRegion: true })) ??
      startForWorkspaces(services, engine);
    return turns(services).take(`server ${engine}`, 1, anywhere);
  }
  if ((publicNames || processPerDatabase) && (region ?? home) === home) {
    return turns(services).take(
      `server ${engine}`,
      1,
      async () => (await find(home)) ?? startOneMore(services, engine, name),
    );
  }
  if (name && (await findServer(services, catalog, { engine, region })))
    throw nameHeldEverywhere(name, `in region "${region}"`);
  const problem = region
    ? `in region ${JSON.stringify(region)}; GET /regions lists the regions`
    : 'in any region; have the operator register one, or end a drain';
  throw new ApiError(
    'bad_request',
    `No shared server takes new databases ${problem}.`,
    region ? { reason: 'no_server_in_region', region } : {},
  );
}

async function findServer(
  services: Services,
  catalog: Catalog,
  { engine, region, anyRegion, name, captured, building = [], lastResorts = [] }: Placement & { anyRegion?: boolean },
): Promise<Server | undefined> {
  const servers = await catalog
    .selectFrom('servers')
    .selectAll()
    .select(LOAD.as('load'))
    .where('engine', '=', engine)
    .where('kind', '=', 'shared')
    .where('status', '=', 'active')
    .where(sql<boolean>`${captured ? 'workspaces' : 'tenants'} <> ALL(lacks)`)
    .$if(!anyRegion, (all) => all.where('region', '=', region ?? defaultRegionSql(engine)))
    .where(
      sql<boolean>`NOT EXISTS (SELECT FROM databases WHERE server_id = servers.id AND name = ${name ?? SOLE_NAME})`,
    )
    .orderBy('created_at')
    .execute();
  for (const server of servers) server.load += building.filter((id) => id === server.id).length;
  const rank = ({ id, reachable }: Server): number => (reachable ? Number(lastResorts.includes(id)) : 2);
  for (const server of servers.sort((a, b) => rank(a) - rank(b) || a.load - b.load)) {
    const wanted = holdsOneDatabase(server) ? SOLE_NAME : name;
    if (wanted === SOLE_NAME && (server.load > 0 || !server.reachable)) continue;
    // One that is down or hangs may be back by now, so it is tried.
    if (server.outage && server.outage !== 'down' && server.outage !== 'hung')
      throw serverUnreachable(server, server.outage);
    // Someone else may have made a database of that name there.
    const [namesake] = wanted ? await engineOf(server).databases.measure(services, server, [{ name: wanted }]) : [];
    if (!namesake || namesake.bytes === null) return server;
  }
  return undefined;
}

/** Whether that is the id of a workspace with a blueprint. */
export async function isCaptured(catalog: Catalog, ownerId: string): Promise<boolean> {
  const workspace = catalog.selectFrom('workspaces').select('mode').where('id', '=', ownerId);
  return (await workspace.executeTakeFirst())?.mode === 'tenant';
}

/** Tenants stay on the servers that the operator chose for them. */
async function startForWorkspaces(services: Services, engine: string): Promise<Server> {
  const started = await startShared(services, engine, ['tenants']);
  if (started) return started;
  throw new ApiError(
    'conflict',
    `No shared server gives a superuser, which capturing a workspace's changes takes; have the operator ${ADD_A_SERVER}. A server that a node runs needs the engine's programs there.`,
    { reason: 'no_capture' },
  );
}

async function startOneMore(services: Services, engine: string, name: string | undefined): Promise<Server> {
  const started = await startShared(services, engine, []);
  if (started) return started;
  if (name && (await sharedServers(services, engine)).some(({ status }) => status === 'active'))
    throw nameHeldEverywhere(name, 'that takes databases');
  requirePrograms(services, engine);
  throw new ApiError('conflict', `No shared server takes new databases; have the operator ${ADD_A_SERVER}.`, {
    reason: 'no_server',
  });
}

function sharedServers({ catalog }: Services, engine: string): Promise<Server[]> {
  return catalog.selectFrom('servers').selectAll().where('engine', '=', engine).where('kind', '=', 'shared').execute();
}

/** Undefined if this node may not run another, or lacks the programs. */
async function startShared(services: Services, engine: string, lacks: Server['lacks']): Promise<Server | undefined> {
  const { catalog, config, homeId } = services;
  const shared = await sharedServers(services, engine);
  const own = shared.filter(({ home_id, evacuated_at }) => home_id === homeId && !evacuated_at);
  const begun = own.find(({ status }) => status === 'starting');
  const canStart = own.length < config.maxLocalServers && engineOf({ engine }).servers.isInstalled(config);
  if (!begun && !canStart) return undefined;
  return startLocalServer(services, begun ?? (await recordLocalServer(services, catalog, { engine, lacks }))).catch(
    (error: unknown) => {
      if (!(error instanceof SetupError)) throw error;
      services.log.error({ err: error }, 'a local server did not start');
      throw new ApiError('unavailable', "A database server could not be started; the node's log says why.");
    },
  );
}

const ADD_A_SERVER = 'register one with `tenantry servers add`, or raise TENANTRY_MAX_LOCAL_SERVERS';

function nameHeldEverywhere(name: string, which: string): ApiError {
  return new ApiError(
    'conflict',
    `A server holds a name once, and every one ${which} has "${name}". Choose another name, or have the operator add a server: ${ADD_A_SERVER}.`,
    { reason: 'name_taken' },
  );
}
