import type { Row } from '../row.js';

export const rows: Row[] = [
  ['POST /projects/:project/branches', 'admin project', 409, { body: { name: 'main' } }],
  ['GET /projects/:project/branches', 'read project', 200],
  ['GET /projects/:project/branches/main', 'read project', 200],
  ['PATCH /projects/:project/branches/main', 'admin project', 200],
  ['DELETE /projects/:project/branches/nothing', 'admin project', 404],
  ['POST /projects/:project/branches/nothing/reset', 'admin project', 404],
  ['POST /projects/:project/branches/main/rotate-password', 'admin project', 200],
];
