import { once } from 'node:events';
import { createServer, type Server } from 'node:net';
import { listenError } from '../shared/listen-error.js';
import type { Runtime } from '../shared/runtime.js';
import { type ServerCertificate, tlsIdentity } from './engines/postgres/login.js';
import type { ProxyProcess } from './process.js';
import { Reception } from './reception.js';
import type { Port } from './routing/projects.js';

const PORT_SETTINGS = { pooled: 'proxyPort', direct: 'directPort' } as const;
const SOCKET_OPTIONS = { noDelay: true, keepAlive: true, keepAliveInitialDelay: 60_000 };
const BACKLOG = 4_096;

/** The two wire ports, served by this process or by workers. */
export interface WirePorts {
  useCertificate(certificate: ServerCertificate): void;
  /** Stops accepting, and turns away those who have not logged in yet. */
  close(): Promise<void>;
}

export async function openWirePorts(
  runtime: Runtime,
  proxy: ProxyProcess,
  certificate: ServerCertificate,
): Promise<WirePorts> {
  const reception = new Reception(runtime, proxy, tlsIdentity(certificate));
  const servers: Server[] = [];
  const ports: WirePorts = {
    useCertificate(next) {
      reception.tls = tlsIdentity(next);
    },
    close() {
      for (const server of servers) server.close();
      return reception.close();
    },
  };
  try {
    for (const port of ['pooled', 'direct'] as const) servers.push(await listen(runtime, reception, port));
  } catch (error) {
    await ports.close();
    throw error;
  }
  return ports;
}

async function listen({ config, log }: Runtime, reception: Reception, port: Port): Promise<Server> {
  const setting = PORT_SETTINGS[port];
  const server = createServer(SOCKET_OPTIONS, (socket) => reception.receive(socket, port));
  try {
    await once(server.listen({ host: config.host, port: config[setting], backlog: BACKLOG }), 'listening');
  } catch (error) {
    throw listenError(error, config, setting);
  }
  return server.on('error', (error) => log.error({ err: error }, 'cannot accept a connection'));
}
