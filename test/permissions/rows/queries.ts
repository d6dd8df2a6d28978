import type { Row } from '../row.js';

export const rows: Row[] = [
  ['POST /workspaces/shop/queries', 'read workspace', 200, { body: { query: 'SELECT 1' } }],
  ['POST /tenants/acme/query', 'read tenant', 200, { body: { blueprint: 'shop', query: 'SELECT 1' } }],
  ['POST /projects/:project/branches/main/query', 'read project', 200, { body: { query: 'SELECT 1' } }],
  [
    'POST /admin/query',
    'admin tenant',
    200,
    { body: { blueprint: 'shop', tenant_id: 'acme', query: 'SELECT 1' }, except: { 'app that reads': 200 } },
  ],
  ['GET /tenants/acme/logs', 'read tenant', 200],
  ['GET /tenants/acme/metrics', 'read tenant', 200],
];
