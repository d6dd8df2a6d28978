/** Which versions lie between a database and a goal, and where it must stop short. */

import type { Catalog } from '../../shared/catalog/catalog.js';
import type { RouteSettings } from '../../shared/catalog/route-settings.js';
import type { SkipReason } from '../../shared/catalog/tables/blueprints.js';
import type { Progress, VersionSteps } from '../engine/schema.js';
import { readSteps } from './versions.js';

/** Where tenants are to be taken. */
export interface Goal {
  version: number;
  /** Every version up to it that is not withdrawn. */
  versions: VersionSteps[];
  /** Of each version. */
  settings: Map<number, Partial<RouteSettings>>;
  withdrawn: number[];
  dryRun?: boolean;
}

/** Where a database ends. */
export interface Stop {
  version: number;
  /** Absent if it is left as it was. */
  settings?: Partial<RouteSettings>;
  /** Why that is not the goal. */
  skipReason?: SkipReason;
}

/** Of a tenant, for people. */
export const WHY_SKIPPED: Record<SkipReason, string> = {
  past: 'it has a later version, and a deployment never takes a tenant back',
  held: 'it is held at its version until a deployment names it',
  ahead: 'it has a withdrawn version, and takes no other until it is rolled back',
  needs_run: 'it lacks a version that takes a command, and is held until a deployment with --run names it',
  withdrawn: 'the version was withdrawn before its turn',
  deleted: 'it was deleted',
};

/** The goal of a withdrawn version is the one before it. */
export async function readGoal(catalog: Catalog, workspaceId: string, version: number): Promise<Goal> {
  const versions = await readSteps(catalog, workspaceId, 0, version);
  const all = await catalog
    .selectFrom('blueprint_versions')
    .select(['number', 'settings', 'withdrawn_at'])
    .where('workspace_id', '=', workspaceId)
    .execute();
  return {
    version: versions.at(-1)?.number ?? 0,
    versions,
    settings: new Map(all.map(({ number, settings }) => [number, settings])),
    withdrawn: all.filter(({ withdrawn_at }) => withdrawn_at).map(({ number }) => number),
  };
}

/** The newest version of which a database has anything. */
export function versionBegun({ version, stepsDone, partOf }: Progress): number {
  return stepsDone > 0 ? (partOf ?? version + 1) : version;
}

/** The versions that a database can be given now, without a user's command, and where they leave it. */
export function planUpgrade(goal: Goal, progress: Progress): Stop & { versions: VersionSteps[] } {
  const stay = (skipReason: SkipReason): Stop & { versions: [] } => ({
    versions: [],
    version: progress.version,
    skipReason,
  });
  if (goal.withdrawn.includes(versionBegun(progress))) return stay('ahead');
  if (progress.version > goal.version) return stay('past');
  const lacking = goal.versions.filter(({ number }) => number > progress.version);
  const command = lacking.findIndex(({ run }) => run);
  const versions = command < 0 ? lacking : lacking.slice(0, command);
  const version = versions.at(-1)?.number ?? progress.version;
  return { versions, version, settings: goal.settings.get(version), skipReason: command < 0 ? undefined : 'needs_run' };
}
