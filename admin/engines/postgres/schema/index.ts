import { describeDifferences } from '../../../blueprints/differences.js';
import type { Schema } from '../../../engine/schema.js';
import { withEngineErrors } from '../errors.js';
import { build } from './build.js';
import { withBundleReplay } from './bundle-replay.js';
import { collect } from './capture/collect.js';
import { startCapture, stopCapture } from './capture/install.js';
import { createCommandLogin, dropCommandLogin } from './command-login.js';
import { runDataStep } from './data-step.js';
import { diffWarnings } from './diff-warnings.js';
import { inspect, readStatements, readTables } from './inspect.js';
import { prove } from './proof.js';
import { throwForRetry, withSession } from './session.js';
import { versionComparer } from './shape/comparer.js';
import { differencesInMeaning } from './shape/equivalence.js';
import { PendingAdditions } from './statements/backfills.js';
import { checkDataStep, standsAlone, whyNotStep } from './statements/checks.js';
import { sourcesOf } from './statements/dropped-sources.js';
import { warningsOf } from './statements/warnings.js';
import { namesIn } from './statements/words.js';
import { revertChange } from './undo/revert.js';
import { planWayBack } from './undo/way-back.js';

export const schema: Schema = {
  keepsTemplates: true,
  statements: {
    warningsOf,
    namesIn,
    backfills: (deployed, queue) => new PendingAdditions(deployed, queue),
    sourcesOf,
    checkDataStep,
    standsAlone,
    whyNotStep,
  },
  workspaces: withEngineErrors({
    startCapture,
    stopCapture,
    collect,
    warnings: diffWarnings,
    runDataStep,
    revert: revertChange,
    withBundleReplay,
    readTables,
    readStatements,
  }),
  versions: withEngineErrors<Schema['versions']>({
    build,
    inspect,
    prove,
    planWayBack,
    compareShapes: (expected, actual, since) => describeDifferences(differencesInMeaning(expected, actual, since)),
    comparer: versionComparer,
  }),
  tenants: withEngineErrors({ withSession, createCommandLogin, dropCommandLogin }, throwForRetry),
};
