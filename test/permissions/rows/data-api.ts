import { NO_ID, type Row } from '../row.js';

export const rows: Row[] = [
  ['POST /projects/:project/data-api/tokens', 'admin project', 400],
  ['GET /projects/:project/data-api/tokens', 'read project', 200],
  [`DELETE /projects/:project/data-api/tokens/${NO_ID}`, 'admin project', 404],
  ['GET /projects/:project/data-api/cors', 'read project', 200],
  ['PUT /projects/:project/data-api/cors', 'admin project', 200, { body: { allowed_origins: [] } }],
  ['POST /v1/query', 'token', 200, { body: { query: 'SELECT true' } }],
  ['POST /v1/export', 'token', 200, { body: { query: 'SELECT true', format: 'csv' } }],
  ['OPTIONS /v1/query', 'anyone', [204, 403]],
  ['OPTIONS /v1/export', 'anyone', [204, 403]],
];
