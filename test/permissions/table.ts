import { readdirSync } from 'node:fs';
import { withSystemRoutes } from '../../admin/http/system-routes.js';
import { SUBJECTS } from '../../admin/subjects.js';
import type { Row } from './row.js';

const files = readdirSync(new URL('rows', import.meta.url));
const modules = await Promise.all(files.map((file) => import(`./rows/${file}`)));
const isLast = (row: Row) => Number(row[3]?.last ?? false);

/** Every row, in the order to make them. */
export const rows = modules.flatMap((file): Row[] => file.rows).sort((a, b) => isLast(a) - isLast(b));

/** The app's own route table, as in `GET /tenants/{id}`. */
export const routes = withSystemRoutes(SUBJECTS)
  .flatMap((subject) => subject.routes ?? [])
  .map(({ method, path }) => `${method.toUpperCase()} ${path}`);
