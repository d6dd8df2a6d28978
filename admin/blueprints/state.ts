import type { Workspace } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import type { Services } from '../services.js';
import { collectChanges } from './queue.js';
import { versionName } from './version-name.js';
import { readVersion } from './versions.js';

export interface BlueprintState {
  blueprint: string;
  version: string;
  undeployed_changes: number;
}

/** For a workspace in tenant mode. It counts everything that was committed there before the call. */
export async function blueprintState(
  services: Services,
  workspace: Pick<Workspace, 'id' | 'name'>,
): Promise<BlueprintState> {
  const { catalog } = services;
  await collectChanges(services, workspace);
  const { number } = await readVersion(catalog, workspace.id);
  const { queued } = await catalog
    .selectFrom('workspace_changes')
    .select((eb) => eb.fn.countAll<number>().as('queued'))
    .where('workspace_id', '=', workspace.id)
    .where('state', '=', 'queued')
    .executeTakeFirstOrThrow();
  return { blueprint: workspace.name, version: versionName(number), undeployed_changes: queued };
}

export function requireTenantMode<Found extends Pick<Workspace, 'name' | 'mode'>>(workspace: Found): Found {
  if (workspace.mode === 'tenant') return workspace;
  throw new ApiError(
    'bad_request',
    `Workspace "${workspace.name}" is in control mode, so it has no blueprint and no tenants; use one in tenant mode.`,
  );
}
