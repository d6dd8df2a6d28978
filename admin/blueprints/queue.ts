import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Change, SchemaObject, SessionSettings } from '../../shared/catalog/tables/blueprints.js';
import type { Workspace } from '../../shared/catalog/tables/core.js';
import { engineOf } from '../engine.js';
import type { Services } from '../services.js';
import { workspaceDatabase } from './workspace-store.js';

/** Brings the queue up to date with what was committed in the workspace. */
export async function collectChanges(services: Services, { id }: Pick<Workspace, 'id'>): Promise<void> {
  const database = await workspaceDatabase(services.catalog, id);
  await engineOf(database.server).schema.workspaces.collect(services, database);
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
  return type === 'table' || type === 'table column' || type === 'collection';
}

/** By a change's warnings. */
export function losesData(warnings: string[]): boolean {
  return warnings.some((warning) => /^(Loses|May lose) data/.test(warning));
}

export async function setState(
  transaction: Catalog,
  changes: Change[],
  state: Change['state'],
  version: number | null = null,
): Promise<void> {
  if (changes.length === 0) return;
  await transaction
    .updateTable('workspace_changes')
    .set({ state, version })
    .where('id', '=', sql<string>`ANY(${changes.map(({ id }) => id)}::uuid[])`)
    .execute();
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

/** Makes what a withdrawn version held pending again. Each of its changes then stops sealing until it is decided. */
export async function requeueVersion(transaction: Catalog, workspaceId: string, version: number): Promise<void> {
  await lockQueue(transaction, workspaceId);
  const changes = transaction
    .updateTable('workspace_changes')
    .where('workspace_id', '=', workspaceId)
    .where('version', '=', version);
  await changes
    .set({ state: 'queued', version: null, facts: sql`facts - 'automatic' || '{"withdrawn": true}'` })
    .where('state', '=', 'sealed')
    .execute();
  await changes.set({ version: null }).execute();
  await transaction
    .updateTable('workspace_migrations')
    .set({ version: null })
    .where('workspace_id', '=', workspaceId)
    .where('version', '=', version)
    .execute();
}

/** Places in the order of the queue, for an engine whose capture is kept in the catalog. */
export async function takePositions(catalog: Catalog, count: number): Promise<number[]> {
  const taken = sql<{
    position: number;
  }>`SELECT nextval('capture_order') AS position FROM generate_series(1, ${count}::int) ORDER BY 1`;
  return (await taken.execute(catalog)).rows.map(({ position }) => position);
}

/** What the workspace has run beyond its newest version, in order. */
export function pendingSchemaChanges(catalog: Catalog, workspaceId: string): Promise<Change[]> {
  return catalog
    .selectFrom('workspace_changes')
    .selectAll()
    .where('workspace_id', '=', workspaceId)
    .where('kind', '=', 'schema')
    .where('state', 'in', ['queued', 'omitted'])
    .orderBy('position')
    .execute();
}

/** Puts a step that has run in the workspace at the end of the queue, and resolves to its place there. */
export async function queueDataStep(
  transaction: Catalog,
  workspace_id: string,
  statement: string,
  settings: SessionSettings = {},
): Promise<number> {
  await lockQueue(transaction, workspace_id);
  const [position = 0] = await takePositions(transaction, 1);
  const facts = { transaction: `step ${position}` };
  await transaction
    .insertInto('workspace_changes')
    .values({ workspace_id, position, kind: 'data', state: 'queued', statement, settings, facts })
    .execute();
  return position;
}
