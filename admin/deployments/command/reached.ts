import { sql } from 'kysely';
import type { StoredShape } from '../../../shared/catalog/tables/blueprints.js';
import type { Server, Workspace } from '../../../shared/catalog/tables/core.js';
import { ApiError } from '../../../shared/errors.js';
import { excerpt } from '../../blueprints/phrases.js';
import { versionName } from '../../blueprints/version-name.js';
import { engineOf } from '../../engine.js';
import type { Services } from '../../services.js';

/** The version that a command has brought a schema to, or else how that differs from the goal. */
export type Reached = { version: number } | { version?: undefined; differences: string[] };

export interface CommandSpan {
  /** The version before the last one that takes a command; the goal itself if none does. */
  from: number;
  /** Whether a migration tool's history grew with that last one. */
  writesHistory: boolean;
  judge(shape: StoredShape, server: Server): Promise<Reached>;
  /** Throws if a command that takes a database from `version` to `reached` would pass over a step of no migration. */
  requireNoStepMissed(version: number, reached?: number): Promise<void>;
}

/**
 * What a command must do on the way to `goal`. A migration tool runs all that it knows of, so it may also do the
 * work of later versions; but not of one that left its history alone, which then follows as usual.
 */
export async function commandSpan(services: Services, workspace: Workspace, goal: number): Promise<CommandSpan> {
  const versions = await services.catalog
    .selectFrom('blueprint_versions')
    .select(['number', 'run', 'history_digest'])
    .where('workspace_id', '=', workspace.id)
    .where('number', '<=', goal)
    .where('withdrawn_at', 'is', null)
    .orderBy('number', 'desc')
    .execute();
  const byTool = (index: number): boolean => versions[index]?.history_digest !== versions[index + 1]?.history_digest;
  const last = versions.findIndex(({ run }) => run);
  const possible = versions.slice(0, Math.max(last, 0) + 1).map(({ number }) => number);
  const likely = possible.filter((_, index) => index === last || byTool(index));
  const compare = engineOf(workspace).schema.versions.comparer(services, workspace);
  return {
    from: versions[last + 1]?.number ?? 0,
    writesHistory: last >= 0 && byTool(last),
    async judge(shape, server): Promise<Reached> {
      for (const version of new Set([...likely, ...possible.toReversed()])) {
        if ((await compare(version, server, shape)).length === 0) return { version };
      }
      return { differences: await compare(goal, server, shape) };
    },
    async requireNoStepMissed(version, reached = versions[last]?.number ?? 0): Promise<void> {
      const commands = versions.flatMap(({ number, run }) => (run && number > version ? number : []));
      const missed = await services.catalog
        .selectFrom('workspace_changes')
        .select(['version', 'statement'])
        .where('workspace_id', '=', workspace.id)
        .where('state', '=', 'sealed')
        .where('kind', '=', 'data')
        .where(sql<boolean>`NOT facts ?| ARRAY['automatic', 'doubt', 'temporary']`)
        .where(sql<boolean>`version > ${commands.at(-1) ?? reached} AND version <= ${reached}`)
        .where(sql<boolean>`version <> ALL(${commands}::int[])`)
        .orderBy('position')
        .$narrowType<{ version: number }>()
        .executeTakeFirst();
      if (!missed) return;
      const first = versionName(commands.find((number) => number < missed.version) ?? 0);
      throw new ApiError(
        'conflict',
        `The command would pass over ${excerpt(missed.statement)} of version ${versionName(missed.version)}, which no migration does. ` +
          `Deploy version ${first} first, with the migrations as they were then, and the rest after it.`,
        { reason: 'step_passed_over', blueprint: workspace.name, version: first },
      );
    },
  };
}
