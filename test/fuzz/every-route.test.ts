import t from 'tap';
import { logIn } from '../accounts/people.js';
import type { Row } from '../permissions/row.js';
import { routes, rows } from '../permissions/table.js';
import { findPattern } from '../support/openapi.js';
import { startPostgres } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { type Request, type Samples, spoil } from './bad-requests.js';

const postgres = await startPostgres();
const node = await startTenantry(t, { env: { TENANTRY_DATABASE_URL: postgres.url } });
const owner = await node.signUp();
await owner.workspace('shop', { ddl: 'CREATE TABLE item (id int)' });
await owner.tenant('acme', 'shop');
const session = await logIn(owner, owner.login);
const { token } = await owner.post(`/projects/${owner.projectId}/data-api/tokens`, {
  name: 'all',
  scopes: ['query:read', 'data:export'],
  rate_limit: { requests_per_minute: 1e6 },
});
const { paths } = await node.api.get('/openapi.json');

const SAMPLES: Samples = {
  ...owner.login,
  current_password: 'a wrong one',
  new_password: 'long enough',
  blueprint: 'shop',
  blueprint_id: 'shop',
  tenant_id: 'acme',
  isolation_level: 1,
  query: 'SELECT true',
  allowed_origins: [],
  timestamp: '2020-01-01T00:00:00Z',
  connection: postgres.url,
};
/** By route. Names that are taken keep the walk from creating hundreds of databases. */
const OWN_SAMPLES: Record<string, Samples> = {
  'POST /projects': { slug: 'my-project' },
  'POST /projects/{id}/branches': { name: 'main' },
  'POST /workspaces': { name: 'shop' },
  'POST /servers': { url: postgres.url },
  'POST /members': { email: 'guest@example.com' },
  'POST /workspaces/{id}/schema': { tables: [{ name: 'item', columns: [{ name: 'id', type: 'int' }] }], type: 'int' },
};

const patternOf = ([request]: Row) => findPattern(routes, request)!;
const walked = rows.filter((row, index) => rows.findIndex((other) => patternOf(other) === patternOf(row)) === index);
const pathOf = ([request]: Row) => request.split(/[ ?]/)[1].replace(':project', owner.projectId).replace(/^\/v1/, '');

async function send([request, who, , more]: Row, { path, body, headers }: Request) {
  const api = who === 'operator' ? node.operator : who === 'token' ? owner.as(token) : session;
  const reply = await api.call(request.split(' ')[0], path, body, headers);
  if (more?.undo && reply.status < 300) await owner.ok(...(more.undo.split(' ') as [string, string]));
  return reply;
}

t.test('with the catalog down every route that needs it answers 503, until it is back', async (t) => {
  await postgres.stop('immediate');
  await until('the node notices', async () => (await node.api.call('GET', '/ready')).status === 503);
  for (const row of walked.filter(([, who]) => who !== 'anyone' && who !== 'operator')) {
    const { status, headers } = await send(row, { path: pathOf(row) });
    t.same([status, headers.get('retry-after')], [503, '1'], row[0]);
  }
  t.equal((await node.operator.call('GET', '/plans')).status, 503);
  t.equal((await node.operator.call('GET', '/metrics')).status, 200, 'the operator can still watch');
  await postgres.start();
  await until('it recovers', () => owner.post('/tenants/acme/query', { blueprint: 'shop', query: 'TABLE item' }));
});

t.test('every route answers the same with and without /v1', async (t) => {
  for (const row of walked.filter((row) => !row[3]?.last && row[0] !== 'GET /')) {
    const [bare, prefixed] = [await send(row, { path: pathOf(row) }), await send(row, { path: `/v1${pathOf(row)}` })];
    t.same([prefixed.status, prefixed.headers.has('x-request-id')], [bare.status, true], row[0]);
  }
});

t.test('no bad input is a fault of the server', async (t) => {
  // The operator's rows come late, since some of the odd values are limits that a plan may have.
  const order = ([, who, , more]: Row) => (more?.last ? 2 : Number(who === 'operator'));
  for (const row of walked.toSorted((a, b) => order(a) - order(b))) {
    const [method, pattern] = patternOf(row).split(' ');
    const operation = paths[pattern]?.[method.toLowerCase()] ?? { parameters: [] };
    const faults = [];
    for (const request of spoil(pathOf(row), pattern, operation, { ...SAMPLES, ...OWN_SAMPLES[patternOf(row)] })) {
      const { status, text } = await send(row, request).catch((error) => ({ status: 0, text: String(error) }));
      if (status === 0 || status >= 500) faults.push(`${JSON.stringify(request).slice(0, 200)}: ${text.slice(0, 200)}`);
    }
    t.same(faults, [], row[0]);
  }
  t.equal((await owner.get('/tenants/acme')).status, 'ready');
});
