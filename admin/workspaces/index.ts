import type { Subject } from '../subject.js';
import { listBlueprints, listVersions, readBlueprint, readVersionRoute } from './blueprint-routes.js';
import { loadBundleRoute, readBundle } from './bundle-routes.js';
import { createWorkspace } from './create.js';
import { deleteWorkspaceRoute } from './delete.js';
import { addDataStep, dismissChange, keepDataStep, readDiff, revertChangeRoute } from './diff-routes.js';
import { readDrift } from './drift.js';
import { listWorkspaces, readTables, readWorkspace } from './read.js';
import { rotateWorkspacePassword } from './rotate.js';
import { changeSettings, readSettings } from './settings.js';

export const workspaces: Subject = {
  name: 'Workspaces',
  routes: [
    createWorkspace,
    listWorkspaces,
    readWorkspace,
    deleteWorkspaceRoute,
    rotateWorkspacePassword,
    readSettings,
    changeSettings,
    readTables,
  ],
};

export const blueprints: Subject = {
  name: 'Blueprints',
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
