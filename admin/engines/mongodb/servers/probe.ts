/** Asks a replica set, on a new connection, whether it is there and is still the one that holds our databases. */
import type { Db, MongoServerSelectionError } from 'mongodb';
import pTimeout, { TimeoutError } from 'p-timeout';
import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import type { Outage, PlacedDatabase, Server } from '../../../../shared/catalog/tables/core.js';
import { loginName } from '../../../../shared/engines/mongodb/roles.js';
import { messageOf } from '../../../../shared/errors.js';
import type { Probe, ServerIdentity } from '../../../engine/servers.js';
import { superuserLogin } from '../../../servers/store.js';
import type { Services } from '../../../services.js';
import { errnoOf, isUnreachable } from '../errors.js';
import { cut, dial, loginOf } from './connections.js';

const PATIENCE_MS = 4_000;
const AUTHENTICATION_FAILED = 18;

export async function probe(services: Services, server: Server, sample: PlacedDatabase[]): Promise<Probe> {
  try {
    const identity = await withQuickClient(superuserLogin(services, server), (admin) => identify(admin, sample));
    return { identity, outage: null };
  } catch (cause) {
    return { outage: await outageOf(services, cause, sample), cause };
  }
}

export async function identify(admin: Db, databases: { name: string }[]): Promise<ServerIdentity> {
  const { isWritablePrimary, topologyVersion } = await admin.command({ hello: 1 });
  const { config } = await admin.command({ replSetGetConfig: 1 });
  const names = databases.map(({ name }) => name);
  const marks = await readMarks(admin, names);
  return {
    systemId: String(config.settings.replicaSetId),
    startedAt: String(topologyVersion.processId),
    standby: !isWritablePrimary,
    missing: names.filter((name) => !marks.has(name)),
  };
}

/** By name, for each database that some installation made. A server lists none that is empty, but it has their logins. */
export async function readMarks(admin: Db, among?: string[]): Promise<Map<string, string>> {
  const filter = { user: loginName('owner'), ...(among && { db: { $in: among } }) };
  const owners = admin.collection('system.users').find(filter, { projection: { db: 1, customData: 1 } });
  return new Map((await owners.toArray()).map(({ db, customData }) => [db, customData?.mark]));
}

/** Lends the `admin` database of a client on which nothing is waited for long, but an election. */
export async function withQuickClient<Result>(
  login: ServerLogin,
  work: (admin: Db) => Promise<Result>,
  patienceMs = PATIENCE_MS,
): Promise<Result> {
  const client = await dial(login, { connectTimeoutMS: PATIENCE_MS });
  return pTimeout(work(client.db('admin')), { milliseconds: patienceMs }).finally(() => cut(client));
}

async function outageOf(services: Services, error: unknown, sample: PlacedDatabase[]): Promise<Outage> {
  const errno = errnoOf(error);
  if (errno === AUTHENTICATION_FAILED && (await knowsNoneOf(services, sample))) return 'replaced';
  if (errno && !isUnreachable(error)) return 'login_refused';
  const members = [...((error as MongoServerSelectionError).reason?.servers.values() ?? [])];
  if (members.some(({ type }) => type === 'RSSecondary')) return 'standby';
  const said = [error, ...members.map((member) => member.error)].map(messageOf).join();
  if (/certificate|\b(TLS|SSL)\b/i.test(said)) return 'certificate';
  return error instanceof TimeoutError || (/timed out/.test(said) && !/ECONNREFUSED/.test(said)) ? 'hung' : 'down';
}

/** A server whose superuser has a new password still knows its databases' own logins. */
async function knowsNoneOf(services: Services, sample: PlacedDatabase[]): Promise<boolean> {
  const isDenied = (database: PlacedDatabase): Promise<boolean> =>
    withQuickClient(loginOf(services, database, 'owner'), async () => false).catch(
      (error: unknown) => errnoOf(error) === AUTHENTICATION_FAILED,
    );
  const denials = await Promise.all(sample.slice(0, 3).map(isDenied));
  return denials.length > 0 && denials.every(Boolean);
}
