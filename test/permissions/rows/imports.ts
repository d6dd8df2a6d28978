import type { Row } from '../row.js';

const noBody = { except: { "another project's key": 400 } };

// Splitting a database creates tenants and names them, which is beyond a workspace's key.
export const rows: Row[] = [
  [
    'POST /workspaces/shop/schema',
    'admin workspace',
    200,
    { body: { source: 'sql', sql: 'SET search_path = public' } },
  ],
  ['POST /workspaces/shop/import-data/analyze', 'admin project', 400, noBody],
  ['POST /workspaces/shop/import-data', 'admin project', 400, noBody],
  ['POST /workspaces/shop/import-full', 'admin project', 400, noBody],
  ['POST /workspaces/shop/adopt', 'admin project', 400, noBody],
  ['POST /tenants/acme/load', 'admin project', 400, noBody],
  ['PUT /tenants/acme/load?blueprint=none', 'admin project', 404],
  ['GET /tenants/acme/export?blueprint=none', 'admin tenant', 404],
  ['GET /workspaces/shop/import-data/status', 'read project', 404],
];
