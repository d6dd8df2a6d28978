import type { Row } from '../row.js';

export const rows: Row[] = [
  ['GET /workspaces/shop/diff', 'read workspace', 200],
  ['POST /workspaces/shop/diff', 'admin workspace', 400, { body: { statement: 'DELETE FROM nothing' } }],
  ['POST /workspaces/shop/diff/999/keep', 'admin workspace', 404],
  ['DELETE /workspaces/shop/diff/999', 'admin workspace', 404],
  ['POST /workspaces/shop/diff/999/revert', 'admin workspace', 404],
  ['GET /blueprints', 'read workspace', 200],
  ['GET /blueprints/shop', 'read workspace', 200],
  ['GET /blueprints/shop/versions', 'read workspace', 200],
  ['GET /blueprints/shop/versions/1.0', 'read workspace', 200],
  ['GET /blueprints/shop/bundle', 'read workspace', 200],
  ['POST /workspaces/shop/bundle', 'admin workspace', 400, { body: { bundle: {} } }],
  ['GET /blueprints/shop/drift', 'read project', 200],
];
