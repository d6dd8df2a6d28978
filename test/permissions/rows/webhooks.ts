import { NO_ID, type Row } from '../row.js';

export const rows: Row[] = [
  ['POST /projects/:project/webhooks', 'admin project', 400],
  ['GET /projects/:project/webhooks', 'admin project', 200],
  [`DELETE /projects/:project/webhooks/${NO_ID}`, 'admin project', 404],
  ['GET /projects/:project/webhooks/deliveries', 'admin project', 200],
  [`GET /projects/:project/webhooks/${NO_ID}/deliveries`, 'admin project', 404],
];
