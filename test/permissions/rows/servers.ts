import { NO_ID, type Row } from '../row.js';

export const rows: Row[] = [
  ['GET /engines', 'anyone', 200],
  ['GET /regions', 'anyone', 200],
  ['GET /projects/:project/outage', 'read project', 200],
  ['GET /servers', 'operator', 200],
  ['POST /servers', 'operator', 400],
  [`GET /servers/${NO_ID}`, 'operator', 404],
  [`PATCH /servers/${NO_ID}`, 'operator', 404],
  [`DELETE /servers/${NO_ID}`, 'operator', 404],
  [`POST /servers/${NO_ID}/drain`, 'operator', 404],
  [`DELETE /servers/${NO_ID}/drain`, 'operator', 404],
  [`POST /servers/${NO_ID}/evacuate`, 'operator', 404],
  [`GET /servers/${NO_ID}/evacuation`, 'operator', 404],
  ['GET /diagnosis', 'operator', 200],
];
