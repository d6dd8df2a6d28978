import { collect, type Item } from '../../lib/api.js';
import { type Loading, useLoad } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';

export function useBlueprints(): Loading<Item<'/blueprints', 'blueprints'>[]> {
  const { api } = useProject();
  return useLoad(() => collect(api.list('/blueprints', 'blueprints')));
}

export function useWorkspaces(): Loading<Item<'/workspaces', 'workspaces'>[]> {
  const { api } = useProject();
  return useLoad(() => collect(api.list('/workspaces', 'workspaces')));
}
