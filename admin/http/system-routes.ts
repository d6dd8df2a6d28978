import { sql } from 'kysely';
import pTimeout from 'p-timeout';
import { z } from 'zod';
import { REPLY_CODES } from '../../shared/errors.js';
import { VERSION } from '../../shared/version.js';
import { nodeState, type Services } from '../services.js';
import type { Subject } from '../subject.js';
import { unavailable } from './envelope.js';
import { describeApi } from './openapi.js';
import { openRoute } from './route.js';

const PATIENCE_MS = 3_000;
/** As many as a large API call takes. A small query's own locks need no place in the lock table. */
const LOCKS = 64;

const CATALOG_WORKS = sql<{ works: boolean }>`
  SELECT (SELECT count(pg_advisory_xact_lock_shared(hashtext('tenantry ready'), n)) FROM generate_series(1, ${LOCKS}::int) n) > 0
    AND (SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend') < current_setting('max_connections')::int
    AND NOT current_setting('transaction_read_only')::bool AS works
  FROM installation`;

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

/** The probe under way, so that a catalog that hangs collects no queue of them. */
const probes = nodeState((): { running?: Promise<boolean> } => ({}));

/** Whether the catalog has what an API call needs of it: connections, locks, and the right to write. */
function isReady(services: Services): Promise<boolean> {
  const state = probes(services);
  state.running ??= probe(services).finally(() => {
    state.running = undefined;
  });
  return pTimeout(state.running, { milliseconds: PATIENCE_MS, fallback: () => false });
}

async function probe({ catalog, changes }: Services): Promise<boolean> {
  await changes.caughtUp();
  if (!changes.connected) return false;
  const answer = await CATALOG_WORKS.execute(catalog).catch(() => undefined);
  return answer?.rows[0]?.works === true;
}
