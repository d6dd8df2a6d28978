import { upgradeCaptures, upgradeCapturesAtStart } from '../engines/postgres/schema/capture/upgrade.js';
import type { Subject } from '../subject.js';
import { listBlueprints, listVersions, readBlueprint, readVersionRoute } from '../workspaces/blueprint-routes.js';
import { loadBundleRoute, readBundle } from '../workspaces/bundle-routes.js';
import { addDataStep, dismissChange, keepDataStep, readDiff, revertChangeRoute } from '../workspaces/diff-routes.js';
import { readDrift } from '../workspaces/drift.js';

export const blueprints: Subject = {
  name: 'Blueprints',
  start: upgradeCapturesAtStart,
  sweeps: [upgradeCaptures],
  routes: [
    readDiff,
    addDataStep,
    keepDataStep,
    dismissChange,
    revertChangeRoute,
    listBlueprints,
    readBlueprint,
    listVersions,
    readVersionRoute,
    readDrift,
    readBundle,
    loadBundleRoute,
  ],
};
