import { type RawBuilder, sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Change, SchemaObject } from '../../shared/catalog/tables/blueprints.js';
import { sourcesOf } from './dropped-sources.js';

/** Of each sort: `INSERT … VALUES`, and the others. More of the others come up as these are decided. */
const DATA_STEPS_SHOWN = 1000;
const MAY_READ_WHOLE_ROWS = String.raw`\*|::|\m(table|cast|row|hstore|\w*to_jsonb?|\w+_agg)\M`;

export interface DataStep extends Change {
  /** The id of the first pending change that ran after it. */
  before_change: string;
}

export function changesIn(catalog: Catalog, workspaceId: string, ...states: Change['state'][]): Promise<Change[]> {
  return catalog
    .selectFrom('workspace_changes')
    .selectAll()
    .where('workspace_id', '=', workspaceId)
    .where('state', 'in', states)
    .orderBy('version')
    .orderBy('position')
    .execute();
}

/** The tables and columns whose rows a change takes with it. */
export function droppedData({ facts }: Change): SchemaObject[] {
  return facts.dropped?.filter(holdsRows) ?? [];
}

export function holdsRows({ type }: SchemaObject): boolean {
  return type === 'table' || type === 'table column';
}

/**
 * Undecided writes that ran ahead of a pending change. One that a version was already sealed past
 * comes up again only when a pending change drops something that it may have read.
 */
export async function dataStepsAhead(catalog: Catalog, workspaceId: string, queued: Change[]): Promise<DataStep[]> {
  const dropped = queued.flatMap(droppedData);
  const { names, tables } = sourcesOf(dropped, dropped.length > 0 ? await schemaStatements(catalog, workspaceId) : []);
  const mentions = (any: string[]): RawBuilder<boolean> =>
    sql`EXISTS (SELECT FROM unnest(${any}::text[]) name WHERE strpos(lower(statement), name) > 0)`;
  const ahead = catalog
    .selectFrom('workspace_changes')
    .selectAll()
    .where('workspace_id', '=', workspaceId)
    .where('state', '=', 'undecided')
    .where('position', '<', queued.at(-1)?.position ?? 0)
    .where(
      sql<boolean>`(version IS NULL OR ${dropped.length > 0} AND (facts @> '{"indirect": true}' OR ${mentions(names)}
        OR ${mentions(tables)} AND statement ~* ${MAY_READ_WHOLE_ROWS}))`,
    )
    .limit(DATA_STEPS_SHOWN);
  const plain = sql<boolean>`facts @> '{"plainInsert": true}'`;
  const steps = [
    ...(await ahead.where(plain).orderBy('position', 'desc').execute()),
    ...(await ahead.where(sql<boolean>`NOT ${plain}`).orderBy('position').execute()),
  ];
  return steps
    .sort((a, b) => a.position - b.position)
    .map((step) => ({ ...step, before_change: queued.find(({ position }) => position > step.position)?.id ?? '' }));
}

/** Whoever changes the queue holds this lock, so that a seal cannot pass a decision by. */
export async function lockQueue(transaction: Catalog, workspaceId: string): Promise<void> {
  await transaction.selectFrom('workspaces').select('id').where('id', '=', workspaceId).forNoKeyUpdate().execute();
}

/** Every schema change that is in a version or queued for one, in order. */
export async function schemaStatements(catalog: Catalog, workspaceId: string): Promise<string[]> {
  const changes = await changesIn(catalog, workspaceId, 'sealed', 'queued');
  return changes.filter(({ kind }) => kind === 'schema').map(({ statement }) => statement);
}
