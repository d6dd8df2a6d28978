import { NO_ID, type Row } from '../row.js';

export const rows: Row[] = [
  ['POST /signup', 'anyone', 400],
  ['POST /login', 'anyone', 400],
  ['GET /whoami', 'read any', 200],
  ['POST /change-password', 'read project', 400],
  ['POST /projects/:project/switch', 'login project', 200],
  ['GET /members', 'read organization', 200],
  ['POST /members', 'admin organization', 400],
  [`PATCH /members/${NO_ID}`, 'admin organization', 404],
  [`DELETE /members/${NO_ID}`, 'admin organization', 404],
  ['GET /invitations', 'read organization', 200],
  [`DELETE /invitations/${NO_ID}`, 'admin organization', 404],
  ['GET /apikeys', 'read project', 200],
  ['GET /apikeys?all_projects=true', 'read organization', 200],
  ['POST /apikeys', 'admin project', 201, { body: { name: 'k', role: 'admin', scope_type: 'project' } }],
  [`DELETE /apikeys/${NO_ID}`, 'admin project', 404],
  ['POST /logout', 'login project', 200, { last: true }],
];
