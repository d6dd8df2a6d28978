/** Which tests run together, and the programs beyond PostgreSQL that they need. `npm run test:<name>` runs one tier. */
import { existsSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from './root.js';

const CORE = `accounts backups blueprints branches cli client compatibility copies data-api deployments engines/postgres
  http imports limits manual node permissions pool proxy queries shared sql suite tenants`;

export const TIERS = {
  core: { paths: CORE.split(/\s+/).map((folder) => `test/${folder}`), programs: [] },
  browser: { paths: ['test/browser'], programs: ['chromium'] },
  drivers: {
    paths: ['test/drivers'],
    programs: ['asyncpg', 'django', 'jdbc', 'jdk', 'openssl', 'psycopg', 'psycopg2', 'seaweedfs'],
  },
  chaos: { paths: ['test/chaos'], programs: ['chromium', 'ps'] },
  majors: { paths: ['test/majors'], programs: ['postgresql15', 'postgresql18'] },
  package: { paths: ['test/package'], programs: ['curl', 'git'] },
};

/** What runs once more, on the newest Node and PostgreSQL. */
export const ON_NEWEST = [
  'test/chaos/proxy',
  'test/copies',
  'test/drivers/certificates.test.ts',
  'test/engines/postgres',
  'test/node',
  'test/pool',
  'test/proxy',
  'test/shared',
];

/** These start first, so that none of them runs alone at the end. The rest go by their size. */
export const LONGEST = [];

export function tierOf(file) {
  return Object.keys(TIERS).find((name) => TIERS[name].paths.some((path) => file.startsWith(`${path}/`)));
}

/** The test files at or under a path from the project's root. */
export function testFiles(path) {
  if (!existsSync(join(ROOT, path))) return [];
  if (statSync(join(ROOT, path)).isFile()) return [path];
  const names = readdirSync(join(ROOT, path), { recursive: true }).filter((name) => name.endsWith('.test.ts'));
  return names.map((name) => join(path, name));
}
