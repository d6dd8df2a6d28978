import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { listPrograms } from '../../admin/engines/postgres/servers/programs.js';
import { withCachedInitdb } from '../../scripts/cached-initdb.js';
import { testPostgresFolder } from '../../scripts/programs.js';

/** The folder of one PostgreSQL major's programs, for `TENANTRY_PG_BIN` or `startPostgres`. */
export function pgBinOf(major: 15 | 18) {
  const folder = listPrograms(undefined).find((found) => found.major === major)?.folder ?? testPostgresFolder(major);
  if (!existsSync(join(folder, 'initdb'))) throw new Error(`PostgreSQL ${major} is missing; \`npm test\` installs it.`);
  return withCachedInitdb(folder);
}
