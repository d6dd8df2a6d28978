import { dirname } from 'node:path';
import { withCachedInitdb } from '../../scripts/cached-initdb.js';
import { listPrograms } from '../../shared/engines/postgres/programs.js';
import { programPath } from './programs.js';

/** The folder of one PostgreSQL major's programs, for `TENANTRY_PG_BIN` or `startPostgres`. */
export function pgBinOf(major: 15 | 18) {
  return withCachedInitdb(listPrograms(dirname(programPath(`postgresql${major}`)))[0].folder);
}
