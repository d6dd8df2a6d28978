import type { Socket } from 'node:net';
import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import type { PlacedDatabase, Server } from '../../../../shared/catalog/tables/core.js';
import { askKeeper, openSocket } from '../../../../shared/engines/redis/reach.js';
import { cutIfHung } from '../../../servers/outages.js';
import { superuserLogin } from '../../../servers/store.js';
import type { Services } from '../../../services.js';
import type { Keeper } from '../keeper/keeper.js';
import { superuserOf } from '../keeper/process.js';
import { type Client, type Credentials, logIn, throwAsEngineError } from '../protocol/client.js';
import { type Feed, startFeed } from '../protocol/replica.js';

export type Place = Pick<PlacedDatabase, 'name' | 'server'>;
type Requests = Keeper['requests'];

/** A connection's name, by which another node ends it on taking over. */
export function clientName(applicationName: string): string {
  return encodeURIComponent(applicationName);
}

/** Opens a socket that is cut when `services.signal` aborts, or its server turns out to hang. */
async function guarded(
  { signal }: Services,
  { address }: ServerLogin,
  open: (signal: AbortSignal) => Promise<Socket>,
): Promise<Socket> {
  signal.throwIfAborted();
  const opening = new AbortController();
  let socket: Socket | undefined;
  const cut = (): void => {
    opening.abort(signal.reason ?? Object.assign(new Error('The server does not answer.'), { code: 'ETIMEDOUT' }));
    socket?.destroy();
  };
  const withdraw = cutIfHung(address, cut);
  const release = (): void => {
    withdraw();
    signal.removeEventListener('abort', cut);
  };
  signal.addEventListener('abort', cut);
  try {
    socket = await open(opening.signal);
    return socket.once('close', release);
  } catch (error) {
    release();
    return throwAsEngineError(opening.signal.reason ?? error);
  }
}

/** The caller closes the socket, which may have more to give. */
export async function callKeeper<Answer>(
  services: Services,
  login: ServerLogin,
  request: unknown[],
): Promise<[Answer, Socket]> {
  let answer: Answer | undefined;
  const socket = await guarded(services, login, async (signal) => {
    const reply = await askKeeper<Answer>(login.address, { name: login.user, secret: login.password }, request, signal);
    answer = reply[0];
    return reply[1];
  });
  return [answer as Answer, socket];
}

export async function tellKeeper<Name extends keyof Requests>(
  services: Services,
  server: Server | ServerLogin,
  request: Name,
  ...args: Parameters<Requests[Name]>
): Promise<Awaited<ReturnType<Requests[Name]>>> {
  const login = 'id' in server ? superuserLogin(services, server) : server;
  const [answer, socket] = await callKeeper<never>(services, login, [request, ...args]);
  socket.destroy();
  return answer;
}

async function reach(services: Services, login: ServerLogin, name: string): Promise<[Socket, Credentials]> {
  const caller = { name: login.user, secret: login.password };
  const socket = await guarded(services, login, (signal) =>
    openSocket({ name, secret: '', server: login }, { caller, signal }),
  );
  return [socket, login.address.keeper ? superuserOf(login.password, name) : login];
}

/** Lends the superuser's session. `name` says which of a keeper's databases. */
export async function withLogin<Result>(
  services: Services,
  login: ServerLogin,
  work: (client: Client) => Promise<Result>,
  name = '',
): Promise<Result> {
  const client = await logIn(...(await reach(services, login, name)));
  try {
    await client.call('CLIENT', 'SETNAME', clientName(services.applicationName));
    return await work(client);
  } finally {
    client.socket.destroy();
  }
}

export function withDatabase<Result>(
  services: Services,
  { name, server }: Place,
  work: (client: Client) => Promise<Result>,
): Promise<Result> {
  return withLogin(services, superuserLogin(services, server), work, name);
}

/** The caller closes it. */
export async function openFeed(
  services: Services,
  { name, server }: Place,
  { snapshotOnly = false } = {},
): Promise<Feed> {
  const [socket, credentials] = await reach(services, superuserLogin(services, server), name);
  return startFeed(socket, credentials, { name: clientName(services.applicationName), snapshotOnly });
}

export async function listClients(client: Client): Promise<Record<string, string>[]> {
  const lines = (await client.call<string>('CLIENT', 'LIST')).trim().split('\n');
  return lines.map((line) => Object.fromEntries(line.split(' ').map((field) => field.split('=', 2))));
}
