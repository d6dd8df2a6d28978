import type { Change } from '../../../../shared/catalog/tables/blueprints.js';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { ApiError } from '../../../../shared/errors.js';
import { excerpt } from '../../../blueprints/phrases.js';
import { judgeDifferences, notReplayable } from '../../../blueprints/verdicts.js';
import { nextVersionNumber } from '../../../blueprints/versions.js';
import type { DraftVersion, Proof, ProofOptions } from '../../../engine/schema.js';
import type { Services } from '../../../services.js';
import { withDatabase } from '../servers/connections.js';
import { applyVersions } from './apply/apply.js';
import { replayEach, withScratch } from './apply/scratch.js';
import { FailedStep, TRIED_TO_COMMIT } from './apply/step-failure.js';
import { BOUND_STATEMENTS } from './apply/steps.js';
import { EMPTY_ALL_TABLES } from './apply/stored-rows.js';
import { readProgress } from './apply/version-record.js';
import { stepsOf } from './apply/version-steps.js';
import { Routines } from './capture/routines.js';
import { tryOnOtherServers } from './other-servers.js';
import { clockSince } from './shape/comparer.js';
import { differencesInMeaning, withoutReprints } from './shape/equivalence.js';
import { compareShapes, readShape, stored } from './shape/shape.js';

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
  // A loop that meets no row in the replay never comes to its COMMIT.
  const routines = await Routines.of(services.catalog, workspace.id);
  const committing = changes.find(({ statement }) => routines.mayCommit(statement));
  if (committing && asked === 'single') throw needsAsWritten(draft, committing.statement, committing);
  if (committing) version.transactions = 'as_written';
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
      if (!(error instanceof FailedStep)) throw error;
      const change = changes[steps.indexOf(error.step)];
      throw error.triedToCommit ? needsAsWritten(draft, error.step.sql, change) : notReplayable(draft, error, change);
    }
  });

  const warnings = await judgeDifferences(services.catalog, draft, differences, (history) =>
    withScratch(services, { ...draft, version: 0 }, async (client) => ({
      failed: await replayEach(client, history),
      remaining: compareShapes(await readShape(client), draft.shape),
    })),
  );
  warnings.push(...(await tryOnOtherServers(services, { workspace, server, previous, versions: [version] })));
  return { steps, shape: stored(shape), warnings, transactions: version.transactions };
}

function needsAsWritten({ workspace }: DraftVersion, statement: string, change: Change | undefined): ApiError {
  return new ApiError(
    'conflict',
    `${excerpt(statement)} commits as it goes, which it cannot do inside a version's one transaction; deploy it as_written.`,
    { reason: 'needs_as_written', blueprint: workspace.name, change_id: change?.id, sqlstate: TRIED_TO_COMMIT },
  );
}
