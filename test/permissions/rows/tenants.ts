import type { Row } from '../row.js';

export const rows: Row[] = [
  ['POST /tenants', 'admin project', 400],
  ['GET /tenants', 'read tenant', 200],
  ['GET /tenants/acme', 'read tenant', 200],
  ['PATCH /tenants/acme', 'admin project', 200, { body: { settings: {} } }],
  ['GET /usage', 'read tenant', 200],
  ['DELETE /tenants/acme', 'admin tenant', 200, { undo: 'POST /tenants/acme/restore' }],
  ['POST /tenants/acme/restore', 'admin tenant', 409],
  ['POST /tenants/acme/suspend', 'admin tenant', 200, { undo: 'POST /tenants/acme/resume' }],
  ['POST /tenants/acme/resume', 'admin tenant', 409],
  ['POST /tenants/acme/rotate-password', 'admin tenant', 200],
  ['POST /tenants/acme/databases', 'admin project', 409, { body: { blueprint: 'shop' } }],
  ['DELETE /tenants/acme/databases/shop', 'admin project', 409],
  ['PATCH /tenants/acme/isolation', 'admin tenant', 409, { body: { blueprint: 'shop', isolation_level: 1 } }],
];
