/** A workspace accepts what its own server can run. Tenants may be on another major, or where an extension is missing. */

import { sql } from 'kysely';
import type { PlacedDatabase, Server, Workspace } from '../../shared/catalog/tables/core.js';
import { mapLimited } from '../../shared/concurrency.js';
import { ApiError } from '../../shared/errors.js';
import { StepFailure } from '../engine/schema.js';
import type { Services } from '../services.js';
import { excerpt } from './phrases.js';
import { withScratchDatabase } from './templates.js';

const SERVERS_AT_ONCE = 8;
const SERVERS_NAMED = 5;

type Candidate = Server & { has_tenants: boolean; sort?: ServerSort };

/** Servers with the same `key` can run the same. */
export interface ServerSort {
  key: string;
  major: number;
  /** Such as `PostgreSQL 15`. */
  name: string;
}

export interface NewVersions {
  workspace: Workspace;
  /** Where they are proven already. */
  server: Server;
  previous: number;
  sortOf(server: Server): Promise<ServerSort>;
  /** Applies them to a database at `previous`. */
  apply(database: PlacedDatabase): Promise<void>;
}

/**
 * Tries new versions on one server of each other sort. Throws if they fail where the blueprint has tenants,
 * and resolves to warnings about the servers where it may get some.
 */
export async function tryOnEachSort(services: Services, given: NewVersions): Promise<string[]> {
  const candidates = await findCandidates(services, given);
  if (candidates.length < 2) return [];
  await mapLimited(candidates, SERVERS_AT_ONCE, async (server) => {
    server.sort = await given.sortOf(server).catch(() => undefined);
  });
  const sorts = new Map<string, Candidate[]>();
  for (const server of candidates) {
    if (server.sort) sorts.set(server.sort.key, [...(sorts.get(server.sort.key) ?? []), server]);
  }
  const warnings: string[] = [];
  for (const servers of sorts.values()) {
    if (!servers[0] || servers.some(({ id }) => id === given.server.id)) continue;
    const problem = await problemOn(services, given, servers[0]);
    if (!problem) continue;
    const used = servers.filter(({ has_tenants }) => has_tenants);
    if (used.length > 0 && problem.isNew) throw refusal(used, problem.text);
    warnings.push(`${describe(servers)} cannot run this version, so no tenant can have it there: ${problem.text}.`);
  }
  return warnings;
}

/** The workspace's server, those that take new tenants, and those that have some of this blueprint. Shared ones first. */
async function findCandidates({ catalog }: Services, { workspace, server }: NewVersions): Promise<Candidate[]> {
  const hasTenants = sql<boolean>`servers.id IN (SELECT server_id FROM tenant_databases
    JOIN routes ON routes.id = route_id JOIN databases ON databases.id = database_id WHERE workspace_id = ${workspace.id})`;
  return catalog
    .selectFrom('servers')
    .selectAll()
    .select(hasTenants.as('has_tenants'))
    .where('engine', '=', workspace.engine)
    .where(
      sql<boolean>`(id = ${server.id} OR reachable AND (kind = 'shared' AND status = 'active' AND 'tenants' <> ALL(lacks) OR ${hasTenants}))`,
    )
    .orderBy('kind', 'desc')
    .orderBy('created_at')
    .execute();
}

async function problemOn(
  services: Services,
  { workspace, previous, apply }: NewVersions,
  server: Server,
): Promise<{ text: string; isNew: boolean } | undefined> {
  try {
    await withScratchDatabase(services, { workspace, version: previous, server }, apply);
    return undefined;
  } catch (error) {
    if (error instanceof StepFailure)
      return { text: `${excerpt(error.step.sql)} fails: ${error.message}`, isNew: true };
    if (error instanceof ApiError && error.fields.reason === 'unsupported_on_server') {
      return { text: `it cannot run version ${error.fields.version} either`, isNew: false };
    }
    // Trouble on one server must not stop every blueprint from sealing.
    services.log.warn({ err: error, server: server.id }, 'a version could not be tried on a server');
    return undefined;
  }
}

function describe(servers: Candidate[]): string {
  const named = servers.slice(0, SERVERS_NAMED).map(({ id, region }) => `${id} in ${region}`);
  const more = servers.length > SERVERS_NAMED ? ` and ${servers.length - SERVERS_NAMED} more` : '';
  return `${servers.length > 1 ? 'Servers' : 'Server'} ${named.join(', ')}${more} (${servers[0]?.sort?.name})`;
}

function refusal(servers: Candidate[], problem: string): ApiError {
  return new ApiError(
    'conflict',
    `${describe(servers)}, where this blueprint has tenants, cannot run the new version: ${problem}. ` +
      'Write that change another way, have the operator install what it needs there, or move those tenants first.',
    {
      reason: 'unsupported_on_server',
      servers: servers.map(({ id, region, sort }) => ({ id, region, major: sort?.major })),
    },
  );
}
