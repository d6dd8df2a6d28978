import { once } from 'node:events';
import { createServer } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import type { AddressInfo } from 'node:net';
import { getRequestListener } from '@hono/node-server';
import type { Hono } from 'hono';
import type { Certificates } from '../../certs/index.js';
import { adminSpeaksTls, type Config } from '../../shared/config/config.js';
import { listenError } from '../../shared/listen-error.js';
import type { HttpEnv } from './route.js';

/** How long running requests may take to end when the node stops. */
const DRAIN_MS = 10_000;
/** The wire ports of the same process must not run out of file descriptors. */
const MAX_CONNECTIONS = 10_000;

export interface Listener {
  port: number;
  /** Lets running requests end first. */
  close(): Promise<void>;
}

export async function listen(app: Hono<HttpEnv>, config: Config, certificates: Certificates): Promise<Listener> {
  const listener = getRequestListener(app.fetch as Parameters<typeof getRequestListener>[0]);
  const secure = adminSpeaksTls(config) ? createSecureServer(certificates.pair(), listener) : undefined;
  certificates.onReload(() => secure?.setSecureContext(certificates.pair()));
  const server = secure ?? createServer(listener);
  server.keepAliveTimeout = 65_000;
  server.maxConnections = MAX_CONNECTIONS;
  await once(server.listen(config.adminPort, config.host), 'listening').catch((error: unknown) => {
    throw listenError(error, config, 'adminPort');
  });
  const close = async (): Promise<void> => {
    const closeIdle = setInterval(() => server.closeIdleConnections(), 50);
    const closeAll = setTimeout(() => server.closeAllConnections(), DRAIN_MS);
    await new Promise((resolve) => server.close(resolve));
    clearInterval(closeIdle);
    clearTimeout(closeAll);
  };
  return { port: (server.address() as AddressInfo).port, close };
}
