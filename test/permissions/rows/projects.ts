import { NO_ID, type Row } from '../row.js';

export const rows: Row[] = [
  ['GET /projects', 'read project', 200],
  ['POST /projects', 'admin organization', 409, { body: { name: 'Sibling', slug: 'sibling' } }],
  ['GET /projects/:project', 'read project', 200],
  ['PATCH /projects/:project', 'admin project', 200],
  ['PATCH /projects/:project', 'owner project', 409, { body: { slug: 'sibling' } }],
  ['DELETE /projects/:project', 'owner project', 400],
  ['GET /projects/:project/provisioning-status', 'read project', 200],
  ['POST /projects/:project/reprovision', 'admin project', 409],
  ['GET /projects/:project/team', 'read organization', 200],
  ['POST /projects/:project/team', 'admin organization', 404, { body: { user_id: NO_ID, role: 'viewer' } }],
  [`DELETE /projects/:project/team/${NO_ID}`, 'admin organization', 404],
  ['GET /projects/:project/audit', 'read project', 200],
  ['PUT /projects/:project/plan', 'operator', 200, { body: { plan: 'default' } }],
  ['GET /plans', 'operator', 200],
  ['POST /plans', 'operator', 409, { body: { name: 'default' } }],
  ['GET /plans/default', 'operator', 200],
  ['PATCH /plans/default', 'operator', 200],
  ['DELETE /plans/default', 'operator', 400],
];
