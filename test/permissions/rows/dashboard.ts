import { NO_ID, type Row } from '../row.js';

export const rows: Row[] = [
  ['GET /', 'anyone', 200],
  ['GET /docs', 'anyone', 200],
  ['GET /dashboard/icon.svg', 'anyone', 200],
  ['GET /tenants/acme/traffic', 'read tenant', 200],
  [`GET /deployments/${NO_ID}/tenants`, 'read project', 404],
];
