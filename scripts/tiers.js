/** Which tests run together, and the programs beyond PostgreSQL that they need. `npm run test:<name>` runs one tier. */
import { existsSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from './root.js';

const CORE = `accounts blueprints data-api deployments engines/postgres http manual node permissions pool proxy
  queries shared sql suite tenants`;

export const TIERS = {
  core: { paths: CORE.split(/\s+/).map((folder) => `test/${folder}`), programs: [] },
  clients: { paths: ['test/cli', 'test/client'], programs: [] },
  limits: { paths: ['test/limits', 'test/fuzz'], programs: [] },
  copies: { paths: ['test/backups', 'test/branches', 'test/copies', 'test/imports'], programs: [] },
  installation: { paths: ['test/installation', 'test/compatibility'], programs: [] },
  browser: { paths: ['test/browser'], programs: ['chromium'] },
  drivers: {
    paths: ['test/drivers'],
    programs: ['asyncpg', 'django', 'jdbc', 'jdk', 'openssl', 'psycopg', 'psycopg2', 'seaweedfs'],
  },
  redis: { paths: ['test/engines/redis'], programs: ['redis7', 'redis8', 'redisPy', 'valkey'] },
  mysql: {
    paths: ['test/engines/mysql'],
    programs: 'chromium django jdk mariadb mariadbd mariadbJdbc mysql mysqlclient pymysql'.split(' '),
  },
  mongodb: {
    paths: ['test/engines/mongodb'],
    programs: ['chromium', 'mongodb', 'mongodb7', 'mongosh', 'pymongo', 'gridfs', 'valkey'],
  },
  operating: {
    paths: ['test/operating'],
    programs: [
      'chromium',
      'compose',
      'curl',
      'systemd',
      'tini',
      'pgvector',
      'promtool',
      'postgresql15',
      'postgresql18',
    ],
  },
  apps: {
    paths: ['test/apps'],
    programs: 'chromium httpx mongodb mypy mysql pip pytest pythonBuild ruff setuptools valkey wheel'.split(' '),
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
  'test/fuzz/random-sessions.test.ts',
  'test/installation/start-up.test.ts',
  'test/limits/busy.test.ts',
  'test/limits/capacity.test.ts',
  'test/limits/hogs.test.ts',
  'test/limits/pool.test.ts',
  'test/limits/shares.test.ts',
  'test/node',
  'test/pool',
  'test/proxy',
  'test/shared',
];

/** These start first, so that none of them runs alone at the end. The rest go by their size. */
export const LONGEST = [
  'test/package/installs.test.ts',
  'test/fuzz/every-route.test.ts',
  'test/permissions/route-table.test.ts',
  'test/blueprints/deployments.test.ts',
  'test/blueprints/transactions.test.ts',
  'test/deployments/withdrawal.test.ts',
  'test/tenants/servers.test.ts',
  'test/tenants/moves.test.ts',
  'test/tenants/lifecycle.test.ts',
  'test/backups/recovery.test.ts',
  'test/backups/rollback.test.ts',
  'test/installation/restore.test.ts',
  'test/limits/wire.test.ts',
  'test/limits/http.test.ts',
  'test/blueprints/transactions.test.ts',
  'test/blueprints/diff.test.ts',
  'test/deployments/rollback.test.ts',
  'test/deployments/withdrawal.test.ts',
  'test/accounts/links-and-expiry.test.ts',
  'test/blueprints/migrations.test.ts',
  'test/backups/verification.test.ts',
  'test/backups/upkeep.test.ts',
  'test/cli/databases.test.ts',
  'test/cli/accounts.test.ts',
  'test/engines/postgres/contract.test.ts',
  'test/installation/start-up.test.ts',
  'test/compatibility/earlier-commits.test.ts',
  'test/copies/installation.test.ts',
  'test/copies/recovery.test.ts',
  'test/copies/rollback.test.ts',
  'test/fuzz/random-histories.test.ts',
  'test/fuzz/random-sessions.test.ts',
  'test/chaos/short.test.ts',
  'test/chaos/moves.test.ts',
  'test/chaos/backups.test.ts',
  'test/chaos/nodes.test.ts',
  'test/drivers/histories.test.ts',
  'test/apps/engines.test.ts',
  'test/package/readme.test.ts',
  'test/chaos/servers/evacuation.test.ts',
  'test/engines/mysql/contract.test.ts',
  'test/engines/mysql/drivers/drivers.test.ts',
  'test/engines/mongodb/contract.test.ts',
  'test/engines/redis/contract.test.ts',
  'test/engines/redis/copies.test.ts',
  'test/operating/installing.test.ts',
  'test/operating/transfers.test.ts',
];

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
