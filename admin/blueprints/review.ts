/** What stands between a workspace and its next version, as the diff shows it and as sealing checks it. */

import { createHash } from 'node:crypto';
import type { Catalog } from '../../shared/catalog/catalog.js';
import { type RouteSettings, withDefaults } from '../../shared/catalog/route-settings.js';
import type { Change } from '../../shared/catalog/tables/blueprints.js';
import type { Workspace } from '../../shared/catalog/tables/core.js';
import { plural } from '../../shared/client/plural.js';
import { ApiError } from '../../shared/errors.js';
import { excerpt } from './phrases.js';
import { changesIn, droppedData } from './queue.js';
import { changedSettings } from './settings.js';
import { type UndecidedStep, undecidedSteps } from './undecided-steps.js';
import { readVersion, type VersionHead } from './versions.js';
import { workspaceSettings } from './workspace-store.js';

const NAMED_IN_WARNINGS = 20;
const NAMED_IN_REFUSAL = 1000;
const UNLISTS = /^\s*(delete|truncate)\b|rolled_back_at"? *=/i;

export interface Review {
  workspace: Workspace;
  previous: VersionHead;
  changes: Change[];
  steps: UndecidedStep[];
  migrations: { position: number; statement: string; only_read: string | null }[];
  /** A withdrawn change that was taken off the queue, though the history still lists its migration. */
  stillListed: Change | undefined;
  settings: Partial<RouteSettings>;
  /** Those of them that a withdrawn version brought, and that are neither kept nor set back. */
  withdrawnSettings: string[];
  /** Of all that can reach tenants. Writes that stay in the workspace do not change it. */
  digest: string;
}

/** It shows only what has been collected. */
export async function readReview(catalog: Catalog, workspace: Workspace): Promise<Review> {
  const previous = await readVersion(catalog, workspace.id);
  const settings = await workspaceSettings(catalog, workspace.id);
  const migrations = await catalog
    .selectFrom('workspace_migrations')
    .select(['position', 'statement', 'only_read'])
    .where('workspace_id', '=', workspace.id)
    .where('version', 'is', null)
    .orderBy('position')
    .execute();
  const changes = await changesIn(catalog, workspace.id, 'queued');
  const any = changes.length + migrations.length > 0;
  const steps = await undecidedSteps(catalog, { workspace, version: previous.number, queue: changes, any });
  const omitted = migrations[0] ? await changesIn(catalog, workspace.id, 'omitted') : [];
  const stillListed = omitted.find(({ version, facts, position }) => {
    const later = migrations.filter((migration) => migration.position >= position);
    const isListed = later.length > 0 && !later.some(({ statement }) => UNLISTS.test(statement));
    return version === null && facts.withdrawn && isListed;
  });
  const withdrawals = await catalog
    .selectFrom('withdrawals')
    .select('undecided_settings')
    .where('workspace_id', '=', workspace.id)
    .execute();
  const withdrawnSettings = changedSettings(previous.settings, settings).filter((name) =>
    withdrawals.some(({ undecided_settings }) => undecided_settings.includes(name)),
  );
  const hash = createHash('sha256');
  hash.update(JSON.stringify([workspace.id, previous.number, withDefaults(settings), migrations]));
  for (const { id, state, statement, facts } of [...changes, ...steps.filter(({ needed }) => needed)]) {
    hash.update(JSON.stringify([id, state, statement, facts.withdrawn]));
  }
  const digest = hash.digest('hex');
  return { workspace, previous, changes, steps, migrations, stillListed, settings, withdrawnSettings, digest };
}

/** The id of the first pending change that ran after a step, but for steps that were kept by themselves. */
export function changeBehind({ changes }: Review, step: Change): string | null {
  return changes.find(({ position, facts }) => position > step.position && !facts.automatic)?.id ?? null;
}

/** What a caller has read of the diff. */
export interface Reviewer {
  expectedDigest?: string | null;
  /** An app must name the digest, and learns it from the diff alone. */
  isApp?: boolean;
}

export function requireReviewed({ workspace, digest }: Review, { expectedDigest, isApp }: Reviewer): void {
  if (typeof expectedDigest !== 'string') {
    if (!isApp) return;
    throw new ApiError(
      'bad_request',
      `This would seal the changes of workspace "${workspace.name}". Read its diff, and send the digest as expected_digest.`,
      { reason: 'digest_required', blueprint: workspace.name },
    );
  }
  if (expectedDigest.trim().toLowerCase() === digest) return;
  throw new ApiError(
    'conflict',
    `Workspace "${workspace.name}" has changed since it was reviewed, so nothing was deployed. Read its diff again.`,
    { reason: 'changed_since_review', blueprint: workspace.name, digest: isApp ? undefined : digest },
  );
}

export function requireDecided(review: Review): void {
  const { workspace, changes, steps, withdrawnSettings } = review;
  const diff = `/workspaces/${workspace.name}/diff`;
  const withdrawn = changes.filter(({ facts }) => facts.withdrawn);
  if (withdrawn[0]) {
    throw new ApiError(
      'conflict',
      `${excerpt(withdrawn[0].statement)} was in a version that is withdrawn. Keep each such change with ` +
        `POST ${diff}/{id}/keep, revert it with POST ${diff}/{id}/revert, or take it off the queue with DELETE ${diff}/{id}.`,
      {
        reason: 'withdrawn_changes',
        blueprint: workspace.name,
        changes: withdrawn.map(({ id, statement }) => ({ id, statement })),
      },
    );
  }
  if (withdrawnSettings[0]) {
    throw new ApiError(
      'conflict',
      `A version that is withdrawn changed ${withdrawnSettings.join(', ')}. Set each such setting back, or set it ` +
        `again to keep it, with POST /workspaces/${workspace.name}/settings.`,
      { reason: 'withdrawn_settings', blueprint: workspace.name, settings: withdrawnSettings },
    );
  }
  const blocking = steps.filter(({ block }) => block).slice(0, NAMED_IN_REFUSAL);
  if (!blocking[0]) return;
  const note = `${excerpt(blocking[0].statement)} is undecided. ${whyUndecided(review, blocking[0])}`;
  throw new ApiError(
    'conflict',
    `${note} Keep each of data_steps with POST ${diff}/{id}/keep, or dismiss it with DELETE ${diff}/{id}.`,
    {
      reason: 'undecided_data_steps',
      blueprint: workspace.name,
      note,
      data_steps: blocking.map((step) => ({
        id: step.id,
        statement: step.statement,
        before_change: changeBehind(review, step),
      })),
    },
  );
}

export function whyUndecided({ workspace, changes }: Review, { facts, block, position }: UndecidedStep): string {
  if (facts.doubt === 'read') {
    return `Its migration read ${facts.lastRead?.source ?? 'a table'} first, so its values may come from the workspace's rows. ${runAdvice(workspace)}`;
  }
  if (facts.doubt === 'delete') return "It deletes rows outside the transaction that wrote its migration's history.";
  if (facts.doubt === 'dump') return 'It came with a dump, so it may copy the rows of another database.';
  if (facts.doubt === 'unconfirmed') return 'Its connection was lost, so it may not have been committed.';
  if (facts.incomplete) return 'Its text does not hold all that it did, so give a statement to keep in its place.';
  if (block === 'backfill') return 'It uses a pending column or table to write to a table that tenants have.';
  const drop = block && changes.find((change) => change.position > position && droppedData(change).length > 0);
  if (drop) return `It wrote rows ahead of ${excerpt(drop.statement)}, which would drop tenants' data without it.`;
  return 'It stays in the workspace unless it is kept.';
}

/** About migrations whose effect on tenants the workspace could not show. */
export function migrationWarnings({ workspace, migrations, stillListed }: Review): string[] {
  const loops = shortened(
    migrations
      .filter(({ only_read }) => only_read)
      .map(
        ({ statement, only_read }) =>
          `The migration that ended with ${excerpt(statement)} read ${only_read} and wrote nothing. ` +
          `It may be a loop that met no row here, which does nothing on tenants. ${runAdvice(workspace)}`,
      ),
    (more) => `${plural(more, 'more migration')} read a table and wrote nothing.`,
  );
  if (!stillListed) return loops;
  return [
    ...loops,
    `Tenants' history will list the migration of ${excerpt(stillListed.statement)}, which they do not get. ` +
      "Roll that migration back in the workspace with its tool, or delete its row from the tool's table there.",
  ];
}

export function leftOutWarnings({ workspace, steps }: Review): string[] {
  const leftOut = steps.filter(({ version, facts }) => version === null && !facts.temporary);
  const { name } = workspace;
  return [
    ...shortened(
      leftOut.map(
        ({ id, statement }) =>
          `${excerpt(statement)} was left out, so tenants do not get it. To keep it for the next version: tenantry workspaces keep ${name} ${id}`,
      ),
      (more) => `${more} more data steps were left out; see tenantry workspaces diff ${name}`,
    ),
    ...(leftOut.some(({ needed }) => needed)
      ? [
          `Tenants' history will list a migration whose rows they lack until those steps are kept. ${runAdvice(workspace)}`,
        ]
      : []),
  ];
}

function runAdvice({ name }: Workspace): string {
  return `To run the migration's own code on each tenant: tenantry deploy ${name} --run '<command>'.`;
}

function shortened(warnings: string[], rest: (more: number) => string): string[] {
  const more = warnings.length - NAMED_IN_WARNINGS;
  return more > 0 ? [...warnings.slice(0, NAMED_IN_WARNINGS), rest(more)] : warnings;
}
