import { once } from 'node:events';
import { createServer, type Server } from 'node:net';
import { DEFAULT_ENGINE } from '../shared/engines/index.js';
import { listenError, type PortSetting } from '../shared/listen-error.js';
import type { Runtime } from '../shared/runtime.js';
import { ENGINES } from './engines/index.js';
import { type ServerCertificate, tlsIdentity } from './login/tls.js';
import type { ProxyProcess } from './process.js';
import { Reception } from './reception.js';
import type { Port } from './routing/projects.js';

const SOCKET_OPTIONS = { noDelay: true, keepAlive: true, keepAliveInitialDelay: 60_000 };
const BACKLOG = 4_096;
const RETRY_AFTER_MS = 5_000;

/** The engines' ports, served by this process or by workers. */
export interface WirePorts {
  useCertificate(certificate: ServerCertificate): void;
  /** Stops accepting, and turns away those who have not logged in yet. */
  close(): Promise<void>;
}

/** The default engine's ports open at once, and another's with its first workspace. */
export async function openWirePorts(
  runtime: Runtime,
  proxy: ProxyProcess,
  certificate: ServerCertificate,
): Promise<WirePorts> {
  const { catalog, changes, config, log } = runtime;
  const reception = new Reception(runtime, proxy, tlsIdentity(certificate));
  const servers = new Map<PortSetting, Server>();
  let opening = Promise.resolve();
  let closed = false;

  async function listen(engine: string, port: Port, setting: PortSetting): Promise<void> {
    const server = createServer(SOCKET_OPTIONS, (socket) => reception.receive(socket, engine, port));
    await once(server.listen({ host: config.host, port: config[setting], backlog: BACKLOG }), 'listening').catch(
      (error: unknown) => Promise.reject(listenError(error, config, setting)),
    );
    if (closed) server.close();
    servers.set(setting, server);
    server.on('error', (error) => log.error({ err: error }, 'cannot accept a connection'));
  }

  async function openThoseInUse(): Promise<void> {
    const rows = await catalog.selectFrom('workspaces').select('engine').distinct().execute();
    const inUse = [DEFAULT_ENGINE.name, ...rows.map(({ engine }) => engine)];
    for (const { name, ports } of ENGINES.filter(({ name }) => inUse.includes(name))) {
      for (const [port, setting] of Object.entries(ports)) {
        if (!servers.has(setting) && !closed) await listen(name, port as Port, setting);
      }
    }
  }

  function openMore(): void {
    if (closed) return;
    opening = opening.then(openThoseInUse).catch((error: unknown) => {
      log.error({ err: error }, "cannot open an engine's port; trying again");
      setTimeout(openMore, RETRY_AFTER_MS).unref();
    });
  }

  async function close(): Promise<void> {
    closed = true;
    for (const server of servers.values()) server.close();
    reception.close();
  }

  const first = openThoseInUse();
  opening = first.catch(() => {});
  changes.on('change', (topic) => topic === 'engine' && openMore()).on('resync', openMore);
  changes.followers.add(() => opening);
  await first.catch((error: unknown) => close().then(() => Promise.reject(error)));
  return {
    useCertificate(next) {
      reception.tls = tlsIdentity(next);
    },
    close,
  };
}
