/**
 * How both planes reach a database. A local server is a keeper, which runs a process for each database. A caller tells
 * it one request, as a line of JSON inside TLS with a pre-shared key, and gets one line back.
 */
import { once } from 'node:events';
import { connect, isIP, type Socket } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { type ServerAddress, tlsOptions } from '../../catalog/server-address.js';
import { hmac } from '../../secrets/tokens.js';

/** Both sides prove that they have the key, so no certificate is needed, and this cipher admits none. */
export const KEEPER_TLS = { ciphers: 'ECDHE-PSK-CHACHA20-POLY1305', maxVersion: 'TLSv1.2' } as const;

const CONNECT_PATIENCE_MS = 10_000;
const NEWLINE = 0x0a;

/** A database, which may only ask for itself, or the server's superuser. */
export interface Caller {
  name: string;
  secret: string;
}

export function keeperKey(secret: string): Buffer {
  return hmac(secret, 'keeper');
}

/** A socket on which to log in. A process that had stopped has been woken, and has loaded its data. */
export async function openSocket(
  database: Caller & { server: { address: ServerAddress } },
  { caller = database, signal }: { caller?: Caller; signal?: AbortSignal } = {},
): Promise<Socket> {
  const { address } = database.server;
  if (!address.keeper) return dial(address, signal);
  const [port, socket] = await askKeeper<number | null>(address, caller, ['open', database.name], signal);
  // Processes listen on loopback, so the keeper relays for a caller on another host.
  if (!port) return socket;
  // The keeper does not stop the process as idle while this socket is open.
  return dial({ host: '127.0.0.1', port, sslmode: 'disable' }, signal).finally(() => socket.destroy());
}

/** Resolves to the answer, and to the socket with whatever follows that. The caller closes it. */
export async function askKeeper<Answer>(
  { host, port }: ServerAddress,
  { name, secret }: Caller,
  request: unknown[],
  signal?: AbortSignal,
): Promise<[Answer, Socket]> {
  if (!port) throw connectionError('The server is not running.', 'ECONNREFUSED');
  const pskCallback = () => ({ identity: name, psk: keeperKey(secret) });
  const socket = connectTls({ ...KEEPER_TLS, host, port, pskCallback, checkServerIdentity: () => undefined });
  try {
    await connected(socket, 'secureConnect', signal);
    socket.write(`${JSON.stringify(request)}\n`);
    const { answer, error } = JSON.parse(await readLine(socket, signal));
    if (error) throw connectionError(error, 'EKEEPER');
    return [answer, socket];
  } catch (error) {
    socket.destroy();
    throw error;
  }
}

/** Leaves what follows the line unread. */
export function readLine(socket: Socket, signal?: AbortSignal, maxBytes = Infinity): Promise<string> {
  return new Promise((resolve, reject) => {
    let held = Buffer.alloc(0);
    const finish = (outcome: () => void): void => {
      socket.off('readable', read).off('close', fail);
      signal?.removeEventListener('abort', fail);
      outcome();
    };
    const fail = (): void =>
      finish(() => reject(signal?.reason ?? connectionError('The keeper closed the connection.', 'ECONNRESET')));
    const read = (): void => {
      held = Buffer.concat([held, socket.read() ?? Buffer.alloc(0)]);
      const end = held.indexOf(NEWLINE);
      if (end < 0 && held.length > maxBytes) fail();
      if (end < 0) return;
      finish(() => resolve(held.toString('utf8', 0, end)));
      if (end + 1 < held.length) socket.unshift(held.subarray(end + 1));
    };
    socket.on('readable', read).on('close', fail);
    signal?.addEventListener('abort', fail);
  });
}

/** `hostaddr` is dialled in place of the address's host. */
export async function dial(address: ServerAddress, signal?: AbortSignal, hostaddr = address.host): Promise<Socket> {
  const { host, port } = address;
  const tls = tlsOptions(address);
  const servername = isIP(host) ? undefined : host;
  const socket = tls ? connectTls({ ...tls, host: hostaddr, port, servername }) : connect(port, hostaddr);
  await connected(socket, tls ? 'secureConnect' : 'connect', signal);
  return socket;
}

async function connected(socket: Socket, event: string, signal?: AbortSignal): Promise<void> {
  const giveUp = () => socket.destroy(connectionError('The server does not answer.', 'ETIMEDOUT'));
  const timer = setTimeout(giveUp, CONNECT_PATIENCE_MS);
  // Whoever takes the socket learns of a later failure by its closing.
  socket.setNoDelay(true).on('error', () => {});
  try {
    await once(socket, event, { signal });
  } catch (error) {
    socket.destroy();
    throw error;
  } finally {
    clearTimeout(timer);
  }
}

function connectionError(message: string, code: string): Error {
  return Object.assign(new Error(message), { code });
}
