import { createRequire } from 'node:module';
import type * as Driver from 'mongodb';
import type { Db, Document, MongoClient, MongoClientOptions } from 'mongodb';
import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import type { PlacedDatabase, Server } from '../../../../shared/catalog/tables/core.js';
import { type Login, loginName, loginPassword } from '../../../../shared/engines/mongodb/roles.js';
import { PROCESS_NAME } from '../../../../shared/runtime.js';
import { cutIfHung } from '../../../servers/outages.js';
import { superuserLogin } from '../../../servers/store.js';
import { nodeState, type Services } from '../../../services.js';
import { driverArguments } from './server-url.js';

/** Users' commands run as `owner`. `superuser` is for our own only. */
export type Identity = Login | 'superuser';

const CONNECT_PATIENCE_MS = 10_000;
/** A set of one has no other member to wait for. */
const SELECTION_PATIENCE_MS = { alone: 8_000, amongMembers: 15_000 };
const POOL = { maxPoolSize: 4, maxIdleTimeMS: 10_000 };
/** An open client goes on polling its server. */
const KEEP_UNUSED_MS = 30_000;

interface SharedClient {
  client: Promise<MongoClient>;
  users: number;
  idle: NodeJS.Timeout;
  close(): Promise<void>;
}

const sharedClients = nodeState(() => new Map<string, SharedClient>());

/** Loaded at first use. It is required, as `bson()` is, so that both have the same classes. */
export function driver(): typeof Driver {
  return createRequire(import.meta.url)('mongodb') as typeof Driver;
}

/** Its `database` is the one that knows the login. */
export function loginOf(services: Services, database: PlacedDatabase, identity: Identity): ServerLogin {
  const { server, name, sealed_secret } = database;
  if (identity === 'superuser') return superuserLogin(services, server);
  const password = loginPassword(services.vault.decrypt(sealed_secret), identity);
  return { address: server.address, user: loginName(identity), password, database: name };
}

/** A bare client of the primary, which the caller closes. Closing fails whatever waits on it. */
export async function dial(login: ServerLogin, options: MongoClientOptions = {}): Promise<MongoClient> {
  const [url, own] = driverArguments(login);
  const serverSelectionTimeoutMS = SELECTION_PATIENCE_MS[login.address.hosts ? 'amongMembers' : 'alone'];
  const patience = { connectTimeoutMS: CONNECT_PATIENCE_MS, serverSelectionTimeoutMS };
  const client = new (driver().MongoClient)(url, { ...own, ...patience, ...options });
  return new Promise<MongoClient>((resolve, reject) => {
    // The driver would go on trying, and then blame the wait.
    if (own.directConnection) client.once('serverHeartbeatFailed', ({ failure }) => reject(failure));
    client.connect().then(resolve, reject);
  }).catch((error: unknown) => {
    cut(client);
    throw error;
  });
}

export function cut(client: MongoClient): void {
  client.close().catch(() => {});
}

/** Lends a client of its own, which is cut when `services.signal` aborts or the server hangs. */
export async function withClient<Result>(
  services: Services,
  login: ServerLogin,
  work: (client: MongoClient) => Promise<Result>,
  options?: MongoClientOptions,
): Promise<Result> {
  services.checkpoint();
  const client = await dial(login, { appName: services.applicationName, ...options });
  const stop = (): void => cut(client);
  const withdraw = cutIfHung(login.address, stop);
  services.signal.addEventListener('abort', stop);
  try {
    services.signal.throwIfAborted();
    return await work(client);
  } finally {
    services.signal.removeEventListener('abort', stop);
    withdraw();
    stop();
  }
}

export function withDatabase<Result>(
  services: Services,
  database: PlacedDatabase,
  identity: Identity,
  work: (db: Db) => Promise<Result>,
  options?: MongoClientOptions,
): Promise<Result> {
  const login = loginOf(services, database, identity);
  return withClient(services, login, (client) => work(client.db(database.name)), options);
}

/** Lends the node's own superuser client, for short commands. */
export function withServer<Result>(
  services: Services,
  server: Server,
  work: (client: MongoClient) => Promise<Result>,
): Promise<Result> {
  return withSharedClient(services, superuserLogin(services, server), work);
}

export async function withSharedClient<Result>(
  services: Services,
  login: ServerLogin,
  work: (client: MongoClient) => Promise<Result>,
): Promise<Result> {
  services.checkpoint();
  const shared = sharedClient(services, login);
  shared.users++;
  try {
    return await work(await shared.client);
  } finally {
    shared.users--;
    shared.idle.refresh();
  }
}

export function commandOn(services: Services, server: Server, database: string, command: Document): Promise<Document> {
  return withServer(services, server, (client) => client.db(database).command(command));
}

export async function closeSharedClients(services: Services): Promise<void> {
  await Promise.all([...sharedClients(services).values()].map(({ close }) => close()));
}

function sharedClient(services: Services, login: ServerLogin): SharedClient {
  const clients = sharedClients(services);
  const key = JSON.stringify(login);
  const known = clients.get(key);
  if (known) return known;
  const client = dial(login, { appName: PROCESS_NAME, ...POOL });
  const close = async (): Promise<void> => {
    if (clients.get(key) === shared) clients.delete(key);
    withdraw();
    await client.then((open) => open.close()).catch(() => {});
  };
  const withdraw = cutIfHung(login.address, close);
  const idle = setTimeout(() => shared.users === 0 && close(), KEEP_UNUSED_MS).unref();
  const shared: SharedClient = { client, users: 0, idle, close };
  clients.set(key, shared);
  client.catch(close);
  return shared;
}
