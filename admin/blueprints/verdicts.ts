/** What a replay on an empty database tells a user, whatever the engine. */

import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Change } from '../../shared/catalog/tables/blueprints.js';
import { ApiError, clauseOf } from '../../shared/errors.js';
import { type DraftVersion, StepFailure, type VersionPlace } from '../engine/schema.js';
import { type Difference, describeDifferences } from './differences.js';
import { excerpt, listDifferences } from './phrases.js';
import { changesIn } from './queue.js';
import { versionName } from './version-name.js';

/** Without `change`, the step is one that ships a migration tool's history. */
export function notReplayable(
  { workspace, previous }: DraftVersion,
  failure: StepFailure,
  change: Change | undefined,
): ApiError {
  const wayOut = change
    ? 'Keep the data step that it needs, or take it off the queue.'
    : "Queue the changes to the migration tool's table.";
  return new ApiError(
    'conflict',
    `${excerpt(failure.step.sql)} fails when replayed onto version ${versionName(previous.number)}: ${clauseOf(failure)}. ${wayOut}`,
    { reason: 'replay_failed', blueprint: workspace.name, change_id: change?.id, sqlstate: failure.sqlstate },
  );
}

/**
 * Throws unless a replay differs from the workspace only by what was taken off the queue, and resolves to warnings of
 * that. `replayAll` runs changes on an empty database, and tells which failed and how it then differs from the workspace.
 */
export async function judgeDifferences(
  catalog: Catalog,
  { workspace, changes }: DraftVersion,
  differences: Difference[],
  replayAll: (changes: Change[]) => Promise<{ failed: Change[]; remaining: Difference[] }>,
): Promise<string[]> {
  const omitted = await changesIn(catalog, workspace.id, 'omitted');
  let unasked = differences;
  if (differences.length > 0 && omitted.length > 0) {
    const { failed, remaining } = await replayAll(
      await changesIn(catalog, workspace.id, 'sealed', 'omitted', 'queued'),
    );
    // A change may have been taken off just because it cannot be replayed. What it touched is then excused.
    const excused = failed.flatMap(({ facts }) => [...(facts.touched ?? []), ...(facts.dropped ?? [])]);
    const labels = new Set(remaining.map(({ label }) => label));
    unasked = differences.filter(
      ({ label }) => labels.has(label) && !excused.some(({ identity }) => identity && label.includes(identity)),
    );
  }
  if (unasked.length > 0) throw mismatch(workspace.name, describeDifferences(unasked));
  const queued = new Set(changes.map(({ statement }) => statement));
  return [
    ...omitted
      .filter(({ version, statement }) => version === null && !queued.has(statement))
      .map(({ statement }) => `${excerpt(statement)} was taken off the queue, so tenants do not get it.`),
    ...describeDifferences(differences).map((phrase) => `In the workspace, ${phrase}.`),
  ];
}

function mismatch(workspace: string, phrases: string[]): ApiError {
  return new ApiError(
    'conflict',
    `Workspace "${workspace}" differs from what its queued changes build: ` +
      `${listDifferences(phrases)}. Undo that in the workspace, take the undoing off the queue, ` +
      'and make the change again with plain DDL.',
    { reason: 'schema_mismatch', differences: phrases },
  );
}

/** Every version has run on an empty database, so it is the server that lacks something. */
export function cannotRun({ server: { id, region }, version }: VersionPlace, failure: StepFailure): ApiError {
  return new ApiError(
    'conflict',
    `Server ${id} in ${region} cannot run version ${versionName(version)}: ${excerpt(failure.step.sql)} fails: ` +
      `${clauseOf(failure)}. Choose another region, or have the operator upgrade or drain that server.`,
    {
      reason: 'unsupported_on_server',
      version: versionName(version),
      servers: [{ id, region }],
      sqlstate: failure.sqlstate,
    },
  );
}

/** `undo` runs a user's statements on an empty copy of `version`, and resolves to how that then differs from `previous`. */
export async function requireWorkingUndo(version: number, previous: number, undo: Promise<string[]>): Promise<void> {
  const refusal = (what: string, fields: Record<string, unknown>): ApiError =>
    new ApiError(
      'conflict',
      `On an empty copy of ${versionName(version)}, ${what}. Nothing was changed; mend the undo.`,
      fields,
    );
  const differences = await undo.catch((error: unknown) => {
    if (!(error instanceof StepFailure)) throw error;
    throw refusal(error.describe(), { reason: 'undo_failed', sqlstate: error.sqlstate });
  });
  if (differences.length === 0) return;
  const what = `the undo does not leave the schema of ${versionName(previous)}: ${listDifferences(differences)}`;
  throw refusal(what, { reason: 'schema_mismatch', differences });
}

export function anotherLoad(): ApiError {
  const message = 'Another bundle is being loaded into this workspace; try again when that has ended.';
  return new ApiError('conflict', message, { reason: 'workspace_busy' });
}

export function blameBundle(version: number): (error: unknown) => never {
  return (error) => {
    if (!(error instanceof StepFailure)) throw error;
    throw new ApiError(
      'conflict',
      `The bundle's version ${versionName(version)} cannot run here: ${excerpt(error.step.sql)} fails: ` +
        `${clauseOf(error)}. Nothing was changed; check that the bundle is as it was exported.`,
      { reason: 'bundle_failed', version: versionName(version), sqlstate: error.sqlstate },
    );
  };
}

export function loadFailed(workspace: string, failure: StepFailure, unchanged: boolean): ApiError {
  const state = unchanged ? 'Nothing was changed' : 'The steps ahead of it needed a commit, and stay';
  const [reason, wayOut] =
    failure.kind === 'busy'
      ? ['workspace_busy', 'end the transaction that holds the lock']
      : ['bundle_failed', "mend the workspace's own rows or objects"];
  return new ApiError(
    'conflict',
    `${excerpt(failure.step.sql)} fails in workspace "${workspace}": ${clauseOf(failure)}. ${state}; ${wayOut}, and load the bundle again.`,
    { reason, sqlstate: failure.sqlstate },
  );
}
