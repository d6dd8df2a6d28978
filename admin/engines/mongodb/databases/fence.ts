/**
 * Keeping clients out of a database, by taking its logins' roles away. That would also break a transaction that is
 * under way, so the fence closes only as the clients are drained or evicted.
 */
import { createHash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Document, MongoClient } from 'mongodb';
import type { PlacedDatabase, Server } from '../../../../shared/catalog/tables/core.js';
import { LOGINS, type Login, loginName } from '../../../../shared/engines/mongodb/roles.js';
import { superuserLogin } from '../../../servers/store.js';
import type { Services } from '../../../services.js';
import { ignoring } from '../errors.js';
import { withServer } from '../servers/connections.js';
import { endOperations, findOperations } from '../servers/operations.js';
import { readMarks, withQuickClient } from '../servers/probe.js';
import { setRole } from './rights.js';

const USER_NOT_FOUND = 11;
const POLL_MS = 3;
const TRANSACTION_PATIENCE_MS = 450;
/** For a command that began as the roles went. */
const STRAGGLER_PATIENCE_MS = 200;
const EVICTION_PATIENCE_MS = 10_000;

/** A session is known by this of its user, who may be gone. */
export function digestOf(name: string, login: Login): Buffer {
  return createHash('sha256')
    .update(`${loginName(login)}@${name}`)
    .digest();
}

/** Matches those logins' operations. */
export function operationsOf(name: string, logins: readonly Login[] = LOGINS): Document {
  const users = logins.map(loginName);
  const digests = logins.map((login) => digestOf(name, login));
  return {
    $or: [{ effectiveUsers: { $elemMatch: { db: name, user: { $in: users } } } }, { 'lsid.uid': { $in: digests } }],
  };
}

/** What a pause must wait for. A cursor that is waiting for changes writes nothing, and never ends. */
export function workOf(name: string): Document {
  return { $and: [operationsOf(name), { $or: [{ op: { $ne: 'getmore' } }, { transaction: { $exists: true } }] }] };
}

export async function setFenced(services: Services, database: PlacedDatabase, fenced: boolean): Promise<void> {
  if (!fenced) await withServer(services, database.server, (client) => setRoles(client, database.name, LOGINS, true));
}

export function drainClients(services: Services, { server, name }: PlacedDatabase): Promise<boolean> {
  return withServer(services, server, async (client) => {
    if (!(await fallsQuiet(client, name, TRANSACTION_PATIENCE_MS))) return false;
    await setRoles(client, name, LOGINS, false);
    return fallsQuiet(client, name, STRAGGLER_PATIENCE_MS);
  });
}

/** The control plane still reads a tenant as its owner. */
export function evictClients(services: Services, { server, name, kind }: PlacedDatabase): Promise<void> {
  return withServer(services, server, (client) =>
    closeTo(client, name, kind === 'tenant' ? ['read', 'write'] : LOGINS),
  );
}

export async function fenceForGood(services: Services, server: Server, names: string[]): Promise<void> {
  await withQuickClient(superuserLogin(services, server), async (admin) => {
    const open = { db: { $in: names }, user: { $in: LOGINS.map(loginName) }, roles: { $ne: [] } };
    const ours = await readMarks(admin, await admin.collection('system.users').distinct('db', open));
    for (const name of ours.keys()) await closeTo(admin.client, name, LOGINS);
  });
}

/** A commit needs no right, so open transactions must end too. */
export async function closeTo(client: MongoClient, name: string, logins: readonly Login[]): Promise<void> {
  await setRoles(client, name, logins, false).catch(ignoring(USER_NOT_FOUND));
  const deadline = performance.now() + EVICTION_PATIENCE_MS;
  while (await endOperations(client, operationsOf(name, logins))) {
    if (performance.now() > deadline) throw new Error("The database's clients could not be disconnected.");
    await sleep(POLL_MS);
  }
  await client
    .db('admin')
    .command({ killAllSessionsByPattern: logins.map((login) => ({ uid: digestOf(name, login) })) });
}

async function setRoles(client: MongoClient, name: string, logins: readonly Login[], granted: boolean): Promise<void> {
  await Promise.all(logins.map((login) => client.db(name).command(setRole(name, login, granted))));
}

async function fallsQuiet(client: MongoClient, name: string, patienceMs: number): Promise<boolean> {
  const deadline = performance.now() + patienceMs;
  while ((await findOperations(client, workOf(name))).length > 0) {
    if (performance.now() > deadline) return false;
    await sleep(POLL_MS);
  }
  return true;
}
