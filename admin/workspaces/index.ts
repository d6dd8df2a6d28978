import type { Subject } from '../subject.js';
import { createWorkspace } from './create.js';
import { deleteWorkspaceRoute } from './delete.js';
import { listWorkspaces, readWorkspace } from './read.js';
import { rotateWorkspacePassword } from './rotate.js';
import { changeSettings, readSettings } from './settings.js';
import { readTables } from './tables.js';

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
