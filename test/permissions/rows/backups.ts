import type { Row } from '../row.js';

export const rows: Row[] = [
  ['POST /tenants/acme/backup', 'admin tenant', 200],
  ['GET /tenants/acme/backups', 'read tenant', 200],
  ['POST /tenants/acme/backups/verify', 'admin tenant', 404, { body: { storage_path: 'nothing' } }],
  ['POST /tenants/acme/rollback', 'admin tenant', 404, { body: { storage_path: 'nothing' } }],
  ['POST /tenants/acme/recover', 'admin tenant', 403, { body: { timestamp: '2020-01-01T00:00:00Z' } }],
  ['POST /tenants/acme/recover-undo', 'admin tenant', 403],
  ['GET /backups', 'operator', 200],
  ['POST /backups', 'operator', 200],
];
