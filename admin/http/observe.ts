import { randomUUID } from 'node:crypto';
import { Counter, Histogram } from 'prom-client';
import { cidrMatcher } from '../../shared/addresses.js';
import { nodeState, type Services } from '../services.js';
import { clientAddress } from './client-address.js';
import type { Http } from './route.js';

/** What is recorded for a client that left before its reply began. */
const CLIENT_LEFT = 499;
const POLLED_ROUTES = ['/health', '/ready', '/metrics'];
/** It is called far more than all others, and its calls are in the audit trail. */
const AUDITED_ROUTE = '/query';

const stateOf = nodeState(({ config, metrics }) => ({
  isTrustedProxy: cidrMatcher(config.trustedProxies),
  requests: new Counter({
    name: 'tenantry_http_requests_total',
    help: 'HTTP requests answered',
    labelNames: ['method', 'route', 'status'],
    registers: [metrics],
  }),
  durations: new Histogram({
    name: 'tenantry_http_request_duration_seconds',
    help: 'Time from a request to the end of its reply',
    labelNames: ['method', 'route'],
    buckets: [0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10],
    registers: [metrics],
  }),
}));

/**
 * Gives a request its id and address, and logs and counts it once it has ended. `route` is the path's pattern:
 * the path itself would make labels without bound, and may hold a secret that was pasted in the wrong place.
 */
export function beginRequest(services: Services, http: Http, route: string): void {
  const { isTrustedProxy, requests, durations } = stateOf(services);
  const { incoming, outgoing } = http.env;
  const [requestId, began] = [randomUUID(), performance.now()];
  const address = clientAddress(incoming.socket.remoteAddress, http.req.header('x-forwarded-for'), isTrustedProxy);
  http.set('requestId', requestId);
  http.set('address', address);
  // Set on Node's own reply, so that they also reach a Response that a route made itself.
  outgoing.setHeader('X-Request-Id', requestId);
  outgoing.setHeader('X-Content-Type-Options', 'nosniff');
  outgoing.setHeader('Cache-Control', 'no-store');
  outgoing.once('close', () => {
    const ms = performance.now() - began;
    // Node's parser admits only a fixed list of methods.
    const { method } = incoming;
    const status = outgoing.headersSent ? outgoing.statusCode : CLIENT_LEFT;
    requests.inc({ method, route, status });
    durations.observe({ method, route }, ms / 1000);
    const routine = POLLED_ROUTES.includes(route) || status === 429 || (route === AUDITED_ROUTE && status === 200);
    const level = routine ? 'debug' : 'info';
    if (!services.log.isLevelEnabled(level)) return;
    const entry = { requestId, method, route, status, ms: Math.round(ms), address, ...http.get('admitted') };
    services.log[level](entry, 'request');
  });
}
