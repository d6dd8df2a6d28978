/** A command first runs on an empty copy, so that a wrong one changes nothing. The rows that it leaves are for new tenants. */

import type { Step, StoredShape } from '../../../shared/catalog/tables/blueprints.js';
import type { Server, Workspace } from '../../../shared/catalog/tables/core.js';
import type { CommandRunner } from '../../../shared/catalog/tables/rollouts.js';
import { ApiError } from '../../../shared/errors.js';
import { listDifferences } from '../../blueprints/phrases.js';
import type { RunSealing } from '../../blueprints/seal.js';
import { engineOf } from '../../engine.js';
import { databaseOfRoute } from '../../servers/store.js';
import type { Services } from '../../services.js';
import { commandSpan } from './reached.js';
import { findRunner } from './runs.js';

const MAX_STORED_MIB = 8;
const SAME_MIGRATIONS = 'It must run the same migrations as the workspace did, on the database in DATABASE_URL.';

export interface Trial {
  runner: CommandRunner;
  server: Server;
  shape: StoredShape;
  wroteHistory: boolean;
  /** Undefined if there are too many. */
  rows: Step[] | undefined;
}

export function noRunner(): ApiError {
  return new ApiError('not_found', 'This command runner has ended, or was silent for too long; deploy again.', {
    reason: 'no_such_runner',
  });
}

/** What the runner's command has made of its empty copy. */
export async function readTrial(services: Services, workspace: Workspace, runnerId: string): Promise<Trial> {
  const { catalog } = services;
  const runner = await findRunner(catalog, runnerId);
  if (runner?.workspace_id !== workspace.id) throw noRunner();
  const run = await catalog
    .selectFrom('command_runs')
    .innerJoin('routes', 'routes.id', 'route_id')
    .select(['route_id', 'exit_code'])
    .where('owner_id', '=', runner.id)
    .executeTakeFirstOrThrow(noRunner);
  if (run.exit_code !== 0) throw wrongCommand('has not succeeded on an empty copy', 'command_failed');
  const copy = await databaseOfRoute(catalog, run.route_id);
  const { tenants, versions } = engineOf(workspace).schema;
  await tenants.dropCommandLogin(services, copy);
  const { shape, history, rows } = await versions.inspect(services, copy, MAX_STORED_MIB * 2 ** 20);
  return { runner, server: copy.server, shape, wroteHistory: history.digest !== runner.copy_history, rows };
}

export function sealingOf(
  { name, engine, created_at }: Workspace,
  { runner, shape, wroteHistory, rows }: Trial,
): RunSealing {
  if (!rows) {
    const what = `left over ${MAX_STORED_MIB} MiB of rows in an empty copy, too many to store for new tenants`;
    throw wrongCommand(what, 'too_many_rows', 'Load them apart from the migration.');
  }
  return {
    rows,
    check({ previous, history }, proven): void {
      if (previous.number !== runner.copy_version) {
        throw new ApiError('conflict', `Blueprint "${name}" got another version meanwhile; deploy again.`, {
          reason: 'changed_since_review',
          blueprint: name,
        });
      }
      const differences = engineOf({ engine }).schema.versions.compareShapes(proven, shape, created_at);
      if (differences.length > 0) throw otherSchema(differences);
      if (history.digest !== previous.history_digest && !wroteHistory) throw noMigration();
    },
  };
}

/** For a version that exists. Resolves to whether any version up to it takes a command. */
export async function requireTrialOfVersion(
  services: Services,
  workspace: Workspace,
  { shape, server, wroteHistory }: Trial,
  version: number,
): Promise<boolean> {
  const span = await commandSpan(services, workspace, version);
  const reached = await span.judge(shape, server);
  if (reached.version === undefined) throw otherSchema(reached.differences);
  if (span.writesHistory && !wroteHistory) throw noMigration();
  await span.requireNoStepMissed(span.from, reached.version);
  return span.from < version;
}

function otherSchema(differences: string[]): ApiError {
  const what = `left an empty copy with another schema than the version's: ${listDifferences(differences)}`;
  const wayOut = `${SAME_MIGRATIONS} For an earlier version, run it from a checkout of that time.`;
  return wrongCommand(what, 'schema_mismatch', wayOut, { differences });
}

function noMigration(): ApiError {
  return wrongCommand(
    "recorded no migration in an empty copy, though the workspace's history has a new one",
    'no_migration',
  );
}

function wrongCommand(what: string, reason: string, wayOut = SAME_MIGRATIONS, fields: object = {}): ApiError {
  return new ApiError('conflict', `The command ${what}. Nothing was changed. ${wayOut}`, { reason, ...fields });
}
