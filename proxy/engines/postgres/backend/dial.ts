import { once } from 'node:events';
import net from 'node:net';
import tls from 'node:tls';
import { cutOnPromotion, primaryOf } from '../../../../shared/catalog/primaries.js';
import { type ServerAddress, tlsOptions } from '../../../../shared/catalog/server-address.js';
import { lendServerReads } from '../../../sockets/shared-buffers.js';
import { int32 } from '../wire/encode.js';
import { SSL_REQUEST } from '../wire/startup.js';

const SSL_ACCEPTED = 0x53;

/** A socket to a PostgreSQL server. Whoever reads it at the moment sets `onData`, whose chunks are only lent. */
export interface ServerSocket {
  socket: net.Socket;
  onData(chunk: Buffer): void;
}

/** Connects, with TLS where the address asks for it. `signal` destroys the socket whenever it fires. */
export async function dial(address: ServerAddress, signal: AbortSignal): Promise<ServerSocket> {
  const { host, port } = primaryOf(address);
  const local = host.startsWith('/');
  const target = local ? { path: `${host}/.s.PGSQL.${port}` } : { host, port, noDelay: true, keepAlive: true };
  const security = !local && tlsOptions(address);
  const onread = lendServerReads((chunk) => connection.onData(chunk));
  const socket = net.connect(security ? target : { ...target, onread });
  const connection: ServerSocket = { socket: socket.on('error', () => {}), onData: () => {} };
  signal.addEventListener('abort', () => connection.socket.destroy());
  socket.once(
    'close',
    cutOnPromotion(address, () => connection.socket.destroy(new Error('the server has failed over'))),
  );
  await once(socket, 'connect', { signal });
  if (!security) return connection;

  socket.write(Buffer.concat([int32(8), int32(SSL_REQUEST)]));
  const [answer] = (await once(socket, 'data', { signal })) as [Buffer];
  if (answer.length !== 1 || answer[0] !== SSL_ACCEPTED) {
    socket.destroy();
    throw new Error(`the server at ${host}:${port} does not offer TLS`);
  }
  connection.socket = tls.connect({ ...security, socket, host, servername: net.isIP(host) ? undefined : host });
  connection.socket.on('error', () => {}).on('data', (chunk: Buffer) => connection.onData(chunk));
  await once(connection.socket, 'secureConnect', { signal });
  return connection;
}
