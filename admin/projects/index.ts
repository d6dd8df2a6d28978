import type { Subject } from '../subject.js';
import { deleteProject, dismantle, tidyDeleted } from './delete.js';
import { planRoutes } from './plan-routes.js';
import { provision, provisioningStatus, reprovision } from './provision.js';
import { createProject, getProject, listProjects } from './routes.js';
import { listTeam, removeTeamRole, setTeamRole } from './team.js';
import { updateProject } from './update.js';

export const projects: Subject = {
  name: 'Projects',
  routes: [
    createProject,
    listProjects,
    getProject,
    updateProject,
    deleteProject,
    provisioningStatus,
    reprovision,
    listTeam,
    setTeamRole,
    removeTeamRole,
    ...planRoutes,
  ],
  jobs: [provision, dismantle],
  sweeps: [tidyDeleted],
};
