/** What a replica set must offer before it is given tenants. */
import type { Db, Document } from 'mongodb';
import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import type { Shortfalls } from '../../../engine/servers.js';
import { errnoOf } from '../errors.js';
import { withQuickClient } from './probe.js';

/** A copy reads one snapshot, which the server keeps for this long. */
export const SNAPSHOT_WINDOW_SECONDS = 3_600;
/** Each is a thread of the server's. */
export const MOST_BACKENDS = 500;

const UNAUTHORIZED = 13;
const LEAST_CONNECTIONS = 40;
/** From 7.0.14, a copy can keep an empty timestamp as it is. */
const SUPPORTED = /^(7\.0\.(1[4-9]|[2-9]\d)|8\.)/;

export async function readMaxConnections(admin: Db): Promise<number> {
  const { connections } = await admin.command({ serverStatus: 1 });
  return connections.current + connections.available;
}

/** The backends that proxies may hold on a server, leaving room for the control plane and the other members. */
export function backendBudget(maxConnections: number): number {
  return Math.min(Math.floor(maxConnections / 2), MOST_BACKENDS);
}

export async function checkRequirements(admin: Db, login: ServerLogin): Promise<Shortfalls> {
  const unfit = await findUnfitness(admin, login);
  if (unfit) return { missing: [unfit], warnings: [] };
  const missing: string[] = [];
  const { config } = await admin.command({ replSetGetConfig: 1 });
  const { parsed } = await admin.command({ getCmdLineOpts: 1 });
  if (parsed.sharding?.clusterRole) missing.push('it must be a replica set of its own, not part of a sharded cluster');
  if ((await readMaxConnections(admin)) < LEAST_CONNECTIONS) {
    missing.push(`maxIncomingConnections must be at least ${LEAST_CONNECTIONS}`);
  }
  return { missing, warnings: await findWarnings(admin, config) };
}

/** What leaves the rest not worth asking, or not possible to ask. */
async function findUnfitness(admin: Db, login: ServerLogin): Promise<string | undefined> {
  if (await admitsStrangers(login)) return 'access control must be on (security.keyFile), since it keeps tenants apart';
  const { version } = await admin.command({ buildInfo: 1 });
  if (!SUPPORTED.test(version)) return `its version must be 7.0 (from 7.0.14) or 8, not ${version}`;
  const hello = await admin.command({ hello: 1 });
  if (hello.msg === 'isdbgrid') return 'it must be a replica set, not the mongos of a sharded cluster';
  if (!hello.setName) {
    return 'it must be a replica set (replication.replSetName, then rs.initiate()), for transactions, backups and moves';
  }
  if (!hello.isWritablePrimary) return 'it must have a primary';
  const { authInfo } = await admin.command({ connectionStatus: 1 });
  const isRoot = authInfo.authenticatedUserRoles.some(({ role, db }: Document) => role === 'root' && db === 'admin');
  return isRoot ? undefined : `${login.user} must have the role root`;
}

function admitsStrangers({ address }: ServerLogin): Promise<boolean> {
  return withQuickClient({ address, user: '', password: '', database: 'admin' }, (admin) =>
    admin.command({ getCmdLineOpts: 1 }).then(
      () => true,
      (error: unknown) => errnoOf(error) !== UNAUTHORIZED && Promise.reject(error),
    ),
  );
}

async function findWarnings(admin: Db, config: Document): Promise<string[]> {
  const { defaultWriteConcern } = await admin.command({ getDefaultRWConcern: 1 });
  const { minSnapshotHistoryWindowInSeconds: window } = await admin.command({
    getParameter: 1,
    minSnapshotHistoryWindowInSeconds: 1,
  });
  return [
    config.members.length > 1 &&
      defaultWriteConcern?.w !== 'majority' &&
      'Its default write concern is not majority, so a failover can lose acknowledged writes.',
    config.writeConcernMajorityJournalDefault === false &&
      'writeConcernMajorityJournalDefault is off, so a crash can lose acknowledged writes.',
    window < SNAPSHOT_WINDOW_SECONDS &&
      `minSnapshotHistoryWindowInSeconds is ${window}, so a backup or move fails if its database takes longer to read.`,
  ].filter((warning) => typeof warning === 'string');
}
