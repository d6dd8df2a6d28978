import { ensureBuild } from './compile.js';
import { ensureDependencies } from './dependencies.js';

ensureDependencies({ dev: false });
await ensureBuild();
// With a server of the user's own, the programs are needed only for backups, moves and dedicated clusters.
const bringsOwn =
  process.env.TENANTRY_DATABASE_URL || process.argv.some((arg) => /^--(pg-bin|database-url|help)/.test(arg));
if (!bringsOwn) (await import('./programs.js')).ensurePostgres();
process.argv.splice(2, 0, 'up');
await import('../dist/cli/main.js');
