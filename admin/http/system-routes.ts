import { z } from 'zod';
import { REPLY_CODES } from '../../shared/errors.js';
import { VERSION } from '../../shared/version.js';
import type { Subject } from '../subject.js';
import { unavailable } from './envelope.js';
import { describeApi } from './openapi.js';
import { isReady } from './readiness.js';
import { openRoute } from './route.js';

const health = openRoute('public', {
  method: 'get',
  path: '/health',
  summary: 'Answers while the process lives',
  reply: z.object({ status: z.string(), version: z.string() }),
  handle: async () => ({ status: 'ok', version: VERSION }),
});

const ready = openRoute('public', {
  method: 'get',
  path: '/ready',
  summary: 'Answers 200 when logins and API calls will work',
  reply: z.object({ status: z.string() }),
  async handle({ services }) {
    if (!(await isReady(services))) throw unavailable();
    return { status: 'ready' };
  },
});

const errors = openRoute('public', {
  method: 'get',
  path: '/errors',
  summary: 'List the reply codes',
  reply: z.object({ codes: z.record(z.string(), z.object({ status: z.int(), description: z.string() })) }),
  handle: async () => ({ codes: REPLY_CODES }),
});

const caCertificate = openRoute('public', {
  method: 'get',
  path: '/ca.pem',
  summary: 'The certificate authority for sslmode=verify-full',
  handle: async ({ http, services }) => http.body(services.caPem(), 200, { 'Content-Type': 'application/x-pem-file' }),
});

const metrics = openRoute('operator', {
  method: 'get',
  path: '/metrics',
  summary: "This node's figures, in Prometheus's text format",
  handle: async ({ http, services }) =>
    http.body(await services.metrics.metrics(), 200, { 'Content-Type': services.metrics.contentType }),
});

/** The whole route table: the subjects' routes and those about the service itself. */
export function withSystemRoutes(subjects: Subject[]): Subject[] {
  let document: object | undefined;
  const openapi = openRoute('public', {
    method: 'get',
    path: '/openapi.json',
    summary: 'This API as an OpenAPI document',
    async handle({ http }) {
      document ??= describeApi(all);
      return http.json(document);
    },
  });
  const all: Subject[] = [
    { name: 'System', routes: [health, ready, errors, caCertificate, metrics, openapi] },
    ...subjects,
  ];
  return all;
}
