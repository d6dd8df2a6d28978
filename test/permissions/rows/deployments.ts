import { NO_ID, type Row } from '../row.js';

export const rows: Row[] = [
  ['POST /deployments', 'admin project', 400],
  ['GET /deployments', 'read project', 200],
  [`GET /deployments/${NO_ID}`, 'read project', 404],
  [`POST /deployments/${NO_ID}/retry`, 'admin project', 404],
  [`POST /deployments/${NO_ID}/cancel`, 'admin project', 404],
  ['POST /blueprints/shop/versions/1.99/withdraw', 'admin project', 404],
  ['POST /command-runners', 'admin project', 400],
  [`POST /command-runners/${NO_ID}/poll`, 'admin project', 404],
  [`DELETE /command-runners/${NO_ID}`, 'admin project', 404],
  ['GET /tenants/acme/deployments', 'read tenant', 200],
];
