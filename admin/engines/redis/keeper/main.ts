/** The keeper's port. `shared/engines/redis/reach.ts` is the other side. Its one argument is its file of settings. */
import { appendFileSync, existsSync, readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { dirname } from 'node:path';
import { finished, pipeline } from 'node:stream/promises';
import { createServer, type TLSSocket } from 'node:tls';
import { createGzip } from 'node:zlib';
import { KEEPER_TLS, keeperKey, readLine } from '../../../../shared/engines/redis/reach.js';
import { messageOf } from '../../../../shared/errors.js';
import type { Bytes } from '../../../engine/dumps.js';
import { CLUSTER_ADDRESS, CLUSTER_SUPERUSER } from '../../../servers/cluster-host.js';
import { Keeper, type KeeperSettings } from './keeper.js';

const PATIENCE_MS = 10_000;
const MAX_REQUEST_BYTES = 1 << 20;
/** The control plane goes through many databases, and soon leaves each. */
const SUPERUSER_LINGER_MS = 1_000;

const file = process.argv[2] as string;
const settings: KeeperSettings = JSON.parse(readFileSync(file, 'utf8'));
console.error = (problem: unknown): void =>
  appendFileSync(settings.logFile, `${new Date().toISOString()} ${problem}\n`);
process.on('uncaughtExceptionMonitor', (error) => console.error(error.stack));

const keeper = new Keeper(dirname(file), settings);
const callers = new WeakMap<TLSSocket, string>();
let archiver: TLSSocket | undefined;

function keyOf(socket: TLSSocket, caller: string): Buffer | null {
  callers.set(socket, caller);
  if (caller === CLUSTER_SUPERUSER) return keeperKey(settings.password);
  const key = keeper.databases.get(caller)?.key;
  return key ? Buffer.from(key, 'hex') : null;
}

async function serve(socket: TLSSocket): Promise<unknown> {
  const [request, ...args] = JSON.parse(await readLine(socket, AbortSignal.timeout(PATIENCE_MS), MAX_REQUEST_BYTES));
  const caller = callers.get(socket);
  const isSuperuser = caller === CLUSTER_SUPERUSER;
  if (!isSuperuser && (request !== 'open' || args[0] !== caller)) throw new Error('A database may only open itself.');
  const answer = (value: unknown): boolean => socket.write(`${JSON.stringify({ answer: value })}\n`);

  if (request === 'open') {
    const database = keeper.databases.get(args[0]);
    if (!database) throw new Error('The server has no such database.');
    return database.process.lend(isSuperuser ? SUPERUSER_LINGER_MS : settings.idleMs, ({ port }) => {
      const sameHost = socket.remoteAddress === socket.localAddress;
      answer(sameHost ? port : null);
      // A caller on this host leaves once it has connected to that port.
      const left = sameHost
        ? finished(socket.resume())
        : pipeline(socket, connect({ port, host: CLUSTER_ADDRESS, noDelay: true }), socket);
      return left.catch(() => {});
    });
  }
  // Held until the caller leaves.
  if (request === 'lock') {
    if (!archiver || archiver.destroyed) archiver = socket.resume();
    return answer(archiver === socket);
  }
  const streams: Record<string, (...args: never[]) => Bytes> = keeper.streams;
  const requests: Record<string, (...args: never[]) => unknown> = keeper.requests;
  const stream = streams[request]?.(...(args as never[]));
  if (stream) {
    answer(null);
    // Whoever decompresses it finds out if it was cut short.
    return pipeline(stream, createGzip({ level: 1 }), socket).catch(console.error);
  }
  const handle = requests[request];
  if (!handle) throw new Error('The keeper is of an earlier release; stop its node, and start it again.');
  answer(await handle(...(args as never[])));
  return socket.end();
}

const server = createServer({ ...KEEPER_TLS, pskCallback: keyOf, handshakeTimeout: PATIENCE_MS }, (socket) => {
  socket
    .setNoDelay(true)
    .setKeepAlive(true, PATIENCE_MS)
    .on('error', () => {});
  serve(socket).catch((error: unknown) => socket.end(`${JSON.stringify({ error: messageOf(error) })}\n`).resume());
}).on('tlsClientError', (_, socket) => socket.destroy());

async function stop(): Promise<void> {
  clearInterval(heartbeat);
  server.close();
  await keeper.stop();
  process.exit(0);
}

await keeper.start();
const heartbeat = setInterval(() => (existsSync(file) ? keeper.beat().catch(() => {}) : stop()), 1_000);
process.on('SIGTERM', stop);
server.listen(settings.port, settings.host);
