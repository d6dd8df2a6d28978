import type { Row } from '../row.js';

export const rows: Row[] = [
  ['GET /health', 'anyone', 200],
  ['GET /ready', 'anyone', 200],
  ['GET /errors', 'anyone', 200],
  ['GET /ca.pem', 'anyone', 200],
  ['GET /openapi.json', 'anyone', 200],
  ['GET /metrics', 'operator', 200],
];
