import type { Change } from '../../../../shared/catalog/tables/blueprints.js';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { ApiError } from '../../../../shared/errors.js';
import { excerpt, listDifferences } from '../../../blueprints/phrases.js';
import { changesIn } from '../../../blueprints/queue.js';
import { versionName } from '../../../blueprints/version-name.js';
import { nextVersionNumber } from '../../../blueprints/versions.js';
import type { DraftVersion, Proof, ProofOptions } from '../../../engine/schema.js';
import type { Services } from '../../../services.js';
import { withDatabase } from '../servers/connections.js';
import { applyVersions } from './apply/apply.js';
import { replayEach, withScratch } from './apply/scratch.js';
import { FailedStep } from './apply/step-failure.js';
import { BOUND_STATEMENTS } from './apply/steps.js';
import { EMPTY_ALL_TABLES } from './apply/stored-rows.js';
import { readProgress } from './apply/version-record.js';
import { stepsOf } from './apply/version-steps.js';
import { tryOnOtherServers } from './other-servers.js';
import { clockSince } from './shape/comparer.js';
import { differencesInMeaning, withoutReprints } from './shape/equivalence.js';
import { compareShapes, type Difference, describeDifferences, readShape, stored } from './shape/shape.js';

export async function prove(
  services: Services,
  draft: DraftVersion,
  database: PlacedDatabase,
  { transactions: asked, byCommand }: ProofOptions,
): Promise<Proof> {
  const { workspace, server } = draft;
  const previous = draft.previous.number;
  const changes = draft.changes.filter(({ kind }) => !byCommand || kind === 'schema');
  const steps = stepsOf(changes);
  const version = {
    number: await nextVersionNumber(services.catalog, workspace.id),
    steps,
    transactions: asked ?? 'single',
  };
  const since = await clockSince(services, workspace, previous, steps);
  const { shape, differences } = await withDatabase(services, database, 'owner', async (client) => {
    const start = { version: previous, stepsDone: 0 };
    if (byCommand) await client.query(EMPTY_ALL_TABLES.sql);
    try {
      await client.query(BOUND_STATEMENTS);
      await applyVersions(client, start, [version]).catch(async (error: unknown) => {
        if (asked || !(error instanceof FailedStep && error.triedToCommit)) throw error;
        version.transactions = 'as_written';
        await applyVersions(client, await readProgress(client), [version]);
      });
      const shape = await readShape(client);
      const differences = await withoutReprints(client, shape, differencesInMeaning(shape, draft.shape, since), since);
      const history = [...draft.history.steps].flatMap(([table, step]) => (shape.parts[`table ${table}`] ? step : []));
      steps.push(...history);
      if (history.length > 0) await applyVersions(client, start, [{ number: version.number, steps: history }]);
      return { shape, differences };
    } catch (error) {
      throw error instanceof FailedStep ? notReplayable(draft, error, changes[steps.indexOf(error.step)]) : error;
    }
  });

  const omitted = await changesIn(services.catalog, draft.workspace.id, 'omitted');
  const unasked =
    differences.length > 0 && omitted.length > 0 ? await unexplained(services, draft, differences) : differences;
  if (unasked.length > 0) throw mismatch(draft, unasked);
  const warnings = [
    ...omitted
      .filter(({ version }) => version === null)
      .map(({ statement }) => `${excerpt(statement)} was taken off the queue, so tenants do not get it.`),
    ...describeDifferences(differences).map((phrase) => `In the workspace, ${phrase}.`),
    ...(await tryOnOtherServers(services, { workspace, server, previous, versions: [version] })),
  ];
  return { steps, shape: stored(shape), warnings, transactions: version.transactions };
}

/** The differences that would remain had nothing ever been taken off the queue. */
async function unexplained(services: Services, draft: DraftVersion, differences: Difference[]): Promise<Difference[]> {
  const history = await changesIn(services.catalog, draft.workspace.id, 'sealed', 'omitted', 'queued');
  return withScratch(services, { ...draft, version: 0 }, async (client) => {
    const failed = await replayEach(client, history);
    // A change may have been taken off just because it cannot be replayed. What it touched is then excused.
    const excused = failed.flatMap(({ facts }) => [...(facts.touched ?? []), ...(facts.dropped ?? [])]);
    const remaining = new Set(compareShapes(await readShape(client), draft.shape).map(({ label }) => label));
    return differences.filter(
      ({ label }) => remaining.has(label) && !excused.some(({ identity }) => identity && label.includes(identity)),
    );
  });
}

function notReplayable(
  { workspace, previous }: DraftVersion,
  failure: FailedStep,
  change: Change | undefined,
): ApiError {
  const statement = excerpt(failure.step.sql);
  const fields = { blueprint: workspace.name, change_id: change?.id, sqlstate: failure.code };
  if (failure.triedToCommit) {
    const message = `${statement} commits as it goes, which it cannot do inside a version's one transaction; deploy it as_written.`;
    return new ApiError('conflict', message, { reason: 'needs_as_written', ...fields });
  }
  const wayOut = change
    ? 'Keep the data step that it needs, or take it off the queue.'
    : "Queue the changes to the migration tool's table.";
  return new ApiError(
    'conflict',
    `${statement} fails when replayed onto version ${versionName(previous.number)}: ${failure.message}. ${wayOut}`,
    { reason: 'replay_failed', ...fields },
  );
}

function mismatch({ workspace }: DraftVersion, differences: Difference[]): ApiError {
  const phrases = describeDifferences(differences);
  return new ApiError(
    'conflict',
    `Workspace "${workspace.name}" differs from what its queued changes build: ` +
      `${listDifferences(phrases)}. Undo that in the workspace, take the undoing off the queue, ` +
      'and make the change again with plain DDL.',
    { reason: 'schema_mismatch', differences: phrases },
  );
}
