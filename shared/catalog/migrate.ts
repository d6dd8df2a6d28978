import { type Migration, Migrator, sql } from 'kysely';
import { messageOf, SetupError } from '../errors.js';
import type { Catalog } from './catalog.js';
import { accounts } from './migrations/001-accounts.js';
import { core } from './migrations/002-core.js';
import { branches } from './migrations/003-branches.js';
import { proxies } from './migrations/004-proxies.js';
import { blueprints } from './migrations/005-blueprints.js';
import { imports } from './migrations/006-imports.js';
import { tenants } from './migrations/007-tenants.js';
import { backups } from './migrations/008-backups.js';
import { queries } from './migrations/009-queries.js';
import { dataSteps } from './migrations/010-data-steps.js';
import { versions } from './migrations/011-versions.js';
import { rollouts } from './migrations/012-rollouts.js';
import { verifications } from './migrations/013-verifications.js';
import { servers } from './migrations/014-servers.js';
import { people } from './migrations/015-people.js';
import { newServers } from './migrations/017-new-servers.js';
import { engines } from './migrations/018-engines.js';
import { removals } from './migrations/019-removals.js';
import { capturedStatements } from './migrations/020-captured-statements.js';
import { branchEngines } from './migrations/021-branch-engines.js';
import { operating } from './migrations/022-operating.js';
import { capabilities } from './migrations/023-capabilities.js';
import { apps } from './migrations/024-apps.js';
import { fingerprints } from './migrations/025-fingerprints.js';
import { loads } from './migrations/026-loads.js';
import { withdrawnSettings } from './migrations/027-withdrawn-settings.js';
import { cappedRoutes } from './migrations/028-capped-routes.js';

/** A released migration never changes: add one. */
const MIGRATIONS: Record<string, string> = {
  '001-accounts': accounts,
  '002-core': core,
  '003-branches': branches,
  '004-proxies': proxies,
  '005-blueprints': blueprints,
  '006-imports': imports,
  '007-tenants': tenants,
  '008-backups': backups,
  '009-queries': queries,
  '010-data-steps': dataSteps,
  '011-versions': versions,
  '012-rollouts': rollouts,
  '013-verifications': verifications,
  '014-servers': servers,
  '015-people': people,
  '017-new-servers': newServers,
  '018-engines': engines,
  '019-removals': removals,
  '020-captured-statements': capturedStatements,
  '021-branch-engines': branchEngines,
  '022-operating': operating,
  '023-capabilities': capabilities,
  '024-apps': apps,
  '025-fingerprints': fingerprints,
  '026-loads': loads,
  '027-withdrawn-settings': withdrawnSettings,
  '028-capped-routes': cappedRoutes,
};

/** Brings the catalog up to date in one transaction, under a lock, and refuses one that newer code has written. */
export async function migrate(catalog: Catalog): Promise<void> {
  const migrations = Object.entries(MIGRATIONS).map(([name, text]): [string, Migration] => [
    name,
    { up: async (db) => void (await sql.raw(text).execute(db)) },
  ]);
  const provider = { getMigrations: async () => Object.fromEntries(migrations) };
  const { error } = await new Migrator({ db: catalog, provider }).migrateToLatest();
  if (!error) return;
  const unknown = /previously executed migration (\S+) is missing/.exec(messageOf(error))?.[1];
  if (!unknown) throw error;
  throw new SetupError(`The catalog was written by a newer Tenantry (migration ${unknown}); upgrade this node.`);
}
