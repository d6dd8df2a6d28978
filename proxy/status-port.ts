import { once } from 'node:events';
import { createServer, type IncomingMessage, type RequestListener } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import type { Certificates } from '../certs/index.js';
import { adminSpeaksTls } from '../shared/config/config.js';
import { listenError } from '../shared/listen-error.js';
import type { Runtime } from '../shared/runtime.js';
import { sameSecret } from '../shared/secrets/tokens.js';

const MAX_CONNECTIONS = 100;

/** Serves `/health`, `/ready` and `/metrics` as plain text, for a node with no admin port. Resolves to the way to stop. */
export async function openStatusPort(
  { config, changes, metrics }: Runtime,
  certificates: Certificates,
  operatorToken: string,
): Promise<() => void> {
  async function answer({ url = '', headers }: IncomingMessage): Promise<[status: number, text: string]> {
    const [path] = url.split('?');
    if (path === '/health') return [200, 'ok\n'];
    if (path === '/ready') {
      const ready = changes.connected || performance.now() - changes.freshAt <= config.catalogGraceMs;
      return ready ? [200, 'ready\n'] : [503, 'The catalog has been away too long for logins to work.\n'];
    }
    if (path !== '/metrics') return [404, 'This port serves /health, /ready and /metrics.\n'];
    const [, token = String(headers['x-api-key'] ?? '')] = /^bearer\s+(\S+)$/i.exec(headers.authorization ?? '') ?? [];
    if (!sameSecret(token, operatorToken)) return [401, 'Send "Authorization: Bearer <TENANTRY_OPERATOR_TOKEN>".\n'];
    return [200, await metrics.metrics()];
  }

  const listener: RequestListener = async (request, response) => {
    const [status, text] = await answer(request);
    response.writeHead(status, { 'Content-Type': metrics.contentType }).end(text);
  };
  const secure = adminSpeaksTls(config) ? createSecureServer(certificates.pair(), listener) : undefined;
  certificates.onReload(() => secure?.setSecureContext(certificates.pair()));
  const server = secure ?? createServer(listener);
  server.maxConnections = MAX_CONNECTIONS;
  await once(server.listen(config.statusPort, config.host), 'listening').catch((error: unknown) => {
    throw listenError(error, config, 'statusPort');
  });
  return () => server.close().closeAllConnections();
}
