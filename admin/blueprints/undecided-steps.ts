import { type RawBuilder, sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Change } from '../../shared/catalog/tables/blueprints.js';
import type { Workspace } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import { engineOf } from '../engine.js';
import { excerpt } from './phrases.js';
import { droppedData, schemaStatements } from './queue.js';
import { temporaryStepsFor } from './temporary-steps.js';
import { readVersionShape } from './versions.js';

/** Of plain inserts, and of the others, that nothing needs. More come up as these are decided. */
const STEPS_SHOWN = 1000;
/** Past this many of a sort that sealing needs, the rest come up only as these are decided. */
export const MAX_NEEDED_STEPS = 5000;
const PLAIN = sql<boolean>`facts @> '{"plainInsert": true}'`;
const TEMPORARY = sql<boolean>`facts ? 'temporary'`;
const IN_MIGRATION = sql<boolean>`facts ? 'doubt'`;
/** Django's `migrate` adds its content types, permissions and site behind its last history row. */
const BEHIND_DJANGO = sql<boolean>`EXISTS (SELECT FROM workspace_migrations m WHERE m.client = facts->>'client'
  AND m.workspace_id = workspace_changes.workspace_id AND history_table = 'django_migrations')`;

/** Why a step stops sealing: a migration wrote it, it is a backfill, or what it may have read is being dropped. */
export type Block = 'migration' | 'backfill' | 'drop';

export interface UndecidedStep extends Change {
  block?: Block;
  /** Keeping all steps at once takes it. */
  needed: boolean;
}

export interface Pending {
  workspace: Workspace;
  /** The newest version. */
  version: number;
  queue: Change[];
  /** Whether there is anything to deploy. Until then, a write is only the workspace's own business. */
  any: boolean;
}

/**
 * The writes that await a decision, in order, with those that the newest version left out. An older one comes up again
 * only when a pending change drops something that it may have read.
 */
export async function undecidedSteps(catalog: Catalog, pending: Pending): Promise<UndecidedStep[]> {
  const { workspace, version, queue } = pending;
  const { statements } = engineOf(workspace).schema;
  const backfills = statements.backfills(await readVersionShape(catalog, workspace.id, version), queue);
  const undecided = catalog
    .selectFrom('workspace_changes')
    .selectAll()
    .where('workspace_id', '=', workspace.id)
    .where('state', '=', 'undecided');
  const steps = new Map<string, UndecidedStep>();
  const collect = async (
    condition: RawBuilder<boolean>,
    verdict: Pick<UndecidedStep, 'block' | 'needed'>,
    accepts: (step: Change) => boolean = () => true,
  ): Promise<void> => {
    const pages = undecided.where(condition).orderBy('position').limit(STEPS_SHOWN);
    const most = steps.size + MAX_NEEDED_STEPS;
    for (let after: number | undefined = 0; after !== undefined && steps.size <= most; ) {
      const page: Change[] = await pages.where('position', '>', after).execute();
      for (const step of page) if (!steps.has(step.id) && accepts(step)) steps.set(step.id, { ...step, ...verdict });
      after = page[STEPS_SHOWN - 1]?.position;
    }
  };

  const source = await droppedSources(catalog, pending);
  const mayBlock = sql<boolean>`NOT (${PLAIN} OR ${TEMPORARY})`;
  await collect(sql`${mayBlock} AND version IS NULL AND ${IN_MIGRATION}`, { block: 'migration', needed: true });
  if (source) await collect(sql`${mayBlock} AND ${source}`, { block: 'drop', needed: true });
  await collect(
    sql`${mayBlock} AND version IS NULL AND (facts ? 'indirect' OR ${mentions(backfills.pendingNames)})`,
    { block: 'backfill', needed: true },
    (step) => backfills.includes(step),
  );
  await collect(sql`version IS NULL AND (${IN_MIGRATION} OR ${BEHIND_DJANGO})`, { needed: true });

  const shown = undecided.where(sql<boolean>`(version = ${version} OR version IS NULL AND ${pending.any})`);
  const last = queue.at(-1)?.position ?? 0;
  for (const sort of [PLAIN, mayBlock]) {
    for (const step of await shown.where(sort).orderBy('position', 'desc').limit(STEPS_SHOWN).execute()) {
      const tidiesUp = step.position > last && step.facts.deletes && !backfills.writesToDeployedTable(step);
      if (!steps.has(step.id) && !tidiesUp) steps.set(step.id, { ...step, needed: false });
    }
  }
  for (const step of await temporaryStepsFor(catalog, workspace, [...queue, ...steps.values()])) {
    steps.set(step.id, { ...step, needed: false });
  }
  return [...steps.values()].sort((a, b) => a.position - b.position);
}

/** A backfill must not be lost between the change that adds its column and the one that drops its source. */
async function droppedSources(
  catalog: Catalog,
  { workspace, queue }: Pending,
): Promise<RawBuilder<boolean> | undefined> {
  const drop = queue.findLast((change) => droppedData(change).length > 0);
  if (!drop) return undefined;
  const { statements } = engineOf(workspace).schema;
  const { names, tables, readsWholeRows } = statements.sourcesOf(
    queue.flatMap(droppedData),
    await schemaStatements(catalog, workspace.id),
  );
  return sql`position < ${drop.position} AND (version IS NULL OR facts @> '{"indirect": true}' OR ${mentions(names)}
    OR ${mentions(tables)} AND statement ~* ${readsWholeRows})`;
}

function mentions(names: string[]): RawBuilder<boolean> {
  return sql`EXISTS (SELECT FROM unnest(${names}::text[]) name WHERE strpos(lower(statement), name) > 0)`;
}

/** A captured step can be kept as it is only if its text does the same anywhere. */
export function requireComplete(workspace: Workspace, { id, statement, facts }: Change): void {
  if (facts.temporary || engineOf(workspace).schema.statements.standsAlone(statement)) return;
  throw new ApiError(
    'bad_request',
    `${excerpt(statement)} cannot run on a tenant as it is. Keep step ${id} with another statement in its place, or dismiss it.`,
    { reason: 'incomplete_data_step', change_id: id },
  );
}
