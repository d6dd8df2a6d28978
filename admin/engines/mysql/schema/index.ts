import type { Change } from '../../../../shared/catalog/tables/blueprints.js';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { describeDifferences } from '../../../blueprints/differences.js';
import type { Schema } from '../../../engine/schema.js';
import type { Services } from '../../../services.js';
import { withEngineErrors } from '../errors.js';
import { withDatabase } from '../servers/connections.js';
import { replayEach } from './apply/scratch.js';
import { withBundleReplay } from './bundle-replay.js';
import { collect } from './capture/collect.js';
import { runDataStep } from './data-step.js';
import { inspect, readStatements, readTables } from './inspect.js';
import { dropCommandLogin, withSession } from './session.js';
import { compareShapes } from './shape/shape.js';
import { backfills, sourcesOf } from './statements/backfills.js';
import { checkDataStep, standsAlone, whyNotStep } from './statements/checks.js';
import { namesOf, tokensOf } from './statements/text.js';
import { warningsOf } from './statements/warnings.js';
import { revert } from './undo/revert.js';
import { planWayBack } from './undo/way-back.js';
import { build, comparer, prove } from './versions.js';

export const schema: Schema = {
  keepsTemplates: false,
  statements: {
    warningsOf,
    namesIn: (statement) => namesOf(tokensOf(statement)),
    backfills,
    sourcesOf,
    checkDataStep,
    standsAlone,
    whyNotStep,
  },
  workspaces: withEngineErrors<Schema['workspaces']>({
    startCapture,
    collect,
    runDataStep,
    revert,
    withBundleReplay,
    readTables,
    readStatements,
  }),
  versions: withEngineErrors<Schema['versions']>({
    build,
    inspect,
    prove,
    planWayBack,
    compareShapes: (expected, actual) => describeDifferences(compareShapes(expected, actual)),
    comparer,
  }),
  tenants: withEngineErrors({ withSession, dropCommandLogin }),
};

/** Capture keeps nothing in the database. */
async function startCapture(services: Services, database: PlacedDatabase, missed: Change[] = []): Promise<Change[]> {
  if (missed.length === 0) return [];
  return withDatabase(services, database, 'owner', (connection) => replayEach(connection, missed));
}
