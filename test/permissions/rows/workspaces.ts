import type { Row } from '../row.js';

export const rows: Row[] = [
  ['POST /workspaces', 'admin project', 400],
  ['GET /workspaces', 'read workspace', 200],
  ['GET /workspaces/shop', 'read workspace', 200],
  ['DELETE /workspaces/shop', 'admin workspace', 409],
  ['POST /workspaces/shop/rotate-password', 'admin workspace', 200],
  ['GET /workspaces/shop/settings', 'read workspace', 200],
  ['POST /workspaces/shop/settings', 'admin workspace', 200, { body: { pool_size: 10 } }],
  ['GET /workspaces/shop/schema', 'read workspace', 200],
];
