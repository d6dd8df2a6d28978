import type { Subject } from '../subject.js';
import { listBlueprints, listVersions, readBlueprint, readVersionRoute } from '../workspaces/blueprint-routes.js';
import { loadBundleRoute, readBundle } from './bundle/routes.js';
import { upgradeCaptures, upgradeCapturesAtStart } from './capture/upgrade.js';
import { addDataStep, dismissChange, keepDataStep, readDiff, revertChangeRoute } from './diff/routes.js';
import { readDrift } from './drift.js';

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
