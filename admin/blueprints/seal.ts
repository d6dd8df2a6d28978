import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Change, Step, StoredShape, Transactions } from '../../shared/catalog/tables/blueprints.js';
import type { PlacedDatabase, Workspace } from '../../shared/catalog/tables/core.js';
import { KeyedSemaphore } from '../../shared/concurrency.js';
import { ApiError } from '../../shared/errors.js';
import { audit, type Origin } from '../audit/record.js';
import type { Proof } from '../engine/schema.js';
import { engineOf } from '../engine.js';
import { nodeState, type Services } from '../services.js';
import { type Draft, hasPreviousShape, isEmpty, readDraft } from './draft.js';
import { excerpt } from './phrases.js';
import { lockQueue, losesData, setState } from './queue.js';
import { leftOutWarnings, migrationWarnings, readReview, requireDecided } from './review.js';
import { keepTemplate, retireTemplates, withNewTemplate } from './templates.js';
import { temporaryStepsFor } from './temporary-steps.js';
import { MAX_NEEDED_STEPS, requireComplete } from './undecided-steps.js';
import { versionName } from './version-name.js';
import { nextVersionNumber } from './versions.js';

export interface SealOptions {
  /** Throws unless this is what the caller has reviewed. */
  approve?(draft: Draft): void;
  /** Decides the undecided steps. It takes effect only if the seal succeeds. */
  dataSteps?: 'keep' | 'dismiss';
  transactions?: Transactions;
  /** A user's command will bring tenants to the version, so it does what the undecided steps did. */
  run?: RunSealing;
}

/** From a run of that command on an empty copy. */
export interface RunSealing {
  rows: Step[];
  /** Throws unless the command did there what the workspace did. */
  check(draft: Draft, proven: StoredShape): void;
}

export interface Sealed {
  version: number;
  warnings: string[];
  /** Set for a new version. */
  losesData?: boolean;
  /** From a rehearsal: the steps of a version that does not exist yet. */
  draftSteps?: Step[];
}

interface Decided extends Draft {
  dismissed: Change[];
}

/** A draft that may be sealed. It has no proof if it holds nothing new. */
type Proven = { draft: Decided; sealed: Sealed } & ({ proof: Proof; database: PlacedDatabase } | { proof?: undefined });

/** This only saves work. Between nodes, the digest decides. */
const seals = nodeState(() => new KeyedSemaphore());

/** Makes the next version of whatever is pending. With nothing pending, it resolves to the newest. */
export function sealPending(
  services: Services,
  workspace: Workspace,
  origin: Origin,
  options: SealOptions = {},
): Promise<Sealed> {
  const store = (proven: Proven): Promise<Sealed | undefined> =>
    services.catalog.transaction().execute(async (transaction) => {
      const { draft, sealed } = proven;
      await lockQueue(transaction, workspace.id);
      if ((await readReview(transaction, workspace)).digest !== draft.digest) return undefined;
      await setState(transaction, draft.dismissed, 'discarded');
      if (!proven.proof) return sealed;
      await storeVersion(transaction, draft, proven.proof, sealed.version, options);
      // What the command stands in for comes up again if its version is withdrawn. Its proof lacks the command's rows.
      if (options.run) await setState(transaction, draft.dismissed, 'discarded', sealed.version);
      else await keepTemplate(transaction, proven.database, sealed.version);
      await retireTemplates(transaction, workspace.id);
      await audit(transaction, origin, 'blueprint.sealed', {
        blueprint: workspace.name,
        version: versionName(sealed.version),
        data_steps: options.dataSteps,
      });
      return sealed;
    });
  return seals(services).take(workspace.id, 1, async () => {
    for (;;) {
      const sealed = await withProvenDraft(services, workspace, options, store);
      if (sealed) return sealed;
    }
  });
}

/** Checks all that sealing checks, and stores nothing. */
export function rehearseSeal(services: Services, workspace: Workspace, options: SealOptions = {}): Promise<Sealed> {
  return withProvenDraft(services, workspace, options, async ({ sealed, proof }) => ({
    ...sealed,
    draftSteps: proof?.steps,
  }));
}

/** The database in which the draft was proven is dropped afterwards, unless `use` keeps it. */
async function withProvenDraft<Result>(
  services: Services,
  workspace: Workspace,
  options: SealOptions,
  use: (proven: Proven) => Promise<Result>,
): Promise<Result> {
  const { catalog } = services;
  const reviewed = await readDraft(services, workspace);
  options.approve?.(reviewed);
  const draft = await decide(catalog, reviewed, options.run ? 'dismiss' : options.dataSteps);
  requireDecided(draft);
  const warnings = options.run ? skippedByCommand(draft) : [...migrationWarnings(draft), ...leftOutWarnings(draft)];
  const newest = draft.previous.number;
  const empty = isEmpty(draft) && !options.run;
  if (empty && (await hasPreviousShape(services, draft))) {
    return use({ draft, sealed: { version: newest, warnings } });
  }
  const { statements, versions } = engineOf(workspace).schema;
  return withNewTemplate(services, { ...draft, version: newest }, async (database) => {
    const how = options.run ? { byCommand: true } : { transactions: options.transactions };
    const proof = await versions.prove(services, draft, database, how);
    options.run?.check(draft, proof.shape);
    warnings.unshift(...proof.warnings);
    if (empty) return use({ draft, sealed: { version: newest, warnings } });
    const version = await nextVersionNumber(catalog, workspace.id);
    const sealed = { version, warnings, losesData: losesData(statements.warningsOf(draft.changes).flat()) };
    return use({ draft, sealed, proof, database });
  });
}

function skippedByCommand({ changes }: Draft): string[] {
  return changes
    .filter(({ kind, facts }) => kind === 'data' && !facts.automatic)
    .map(({ statement }) => `Tenants get only what the command does, so not the queued step ${excerpt(statement)}.`);
}

/** The draft as it would be after that decision. Its digest stays that of the queue as it is. */
async function decide(catalog: Catalog, draft: Draft, decision: SealOptions['dataSteps']): Promise<Decided> {
  if (decision === 'dismiss') {
    return { ...draft, steps: [], dismissed: draft.steps.filter(({ version, block }) => version === null || block) };
  }
  if (decision !== 'keep') return { ...draft, dismissed: [] };
  const needed = draft.steps.filter(({ needed }) => needed);
  if (needed.length > MAX_NEEDED_STEPS) {
    throw new ApiError(
      'conflict',
      `Over ${MAX_NEEDED_STEPS} data steps are undecided, too many to keep at once. Dismiss them and write the backfill as one statement, or run the migration on each tenant with --run.`,
      { reason: 'too_many_data_steps' },
    );
  }
  for (const step of needed) requireComplete(draft.workspace, step);
  const kept = [...needed, ...(await temporaryStepsFor(catalog, draft.workspace, [...draft.changes, ...needed]))];
  const ids = new Set(kept.map(({ id }) => id));
  return {
    ...draft,
    changes: [...draft.changes, ...kept].sort((a, b) => a.position - b.position),
    steps: draft.steps.filter(({ id }) => !ids.has(id)),
    dismissed: [],
  };
}

async function storeVersion(
  transaction: Catalog,
  draft: Decided,
  { steps, shape, transactions }: Proof,
  number: number,
  { run }: SealOptions,
): Promise<void> {
  const { workspace, changes } = draft;
  await transaction
    .insertInto('blueprint_versions')
    .values({
      workspace_id: workspace.id,
      number,
      steps: JSON.stringify(steps),
      settings: draft.settings,
      shape,
      history_digest: draft.history.digest,
      ddl_count: changes.filter(({ kind }) => kind === 'schema').length,
      transactions,
      run: run !== undefined,
      run_rows: run && JSON.stringify(run.rows),
    })
    .execute();
  await setState(transaction, changes, 'sealed', number);
  const last = Math.max(...[changes, draft.steps, draft.dismissed].map((list) => list.at(-1)?.position ?? 0));
  // Test rows would pile up for ever. These are the ones that were too many to show.
  await transaction
    .deleteFrom('workspace_changes')
    .where('workspace_id', '=', workspace.id)
    .where('state', '=', 'undecided')
    .where('position', '<', last)
    .where(sql<boolean>`facts @> '{"plainInsert": true}' AND version IS NULL`)
    .where(sql<boolean>`id <> ALL(${draft.steps.map(({ id }) => id)}::uuid[])`)
    .execute();
  await transaction
    .updateTable('workspace_changes')
    .set({ version: number })
    .where('workspace_id', '=', workspace.id)
    .where('version', 'is', null)
    .where(sql<boolean>`(state = 'omitted' OR state = 'undecided' AND position <= ${last})`)
    .execute();
  await transaction
    .updateTable('workspace_migrations')
    .set({ version: number })
    .where('workspace_id', '=', workspace.id)
    .where('version', 'is', null)
    .execute();
}
