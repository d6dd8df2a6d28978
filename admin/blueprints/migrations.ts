/** Migration tools note in tables of their own what they have run. A write to one ends a migration. */

import { type RawBuilder, sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Change, ChangeFacts, SessionSettings } from '../../shared/catalog/tables/blueprints.js';
import type { Services } from '../services.js';

const STATEMENT_KEPT = 1000;
const ROWS_PER_INSERT = 1000;

export interface HistoryWrite extends Pick<ChangeFacts, 'client' | 'transaction' | 'lastRead'> {
  position: number;
  table: string;
  statement: string;
  /** Among its client's statements. */
  number: number;
}

export type CapturedChange = Pick<Change, 'position' | 'kind' | 'state' | 'statement' | 'settings' | 'facts'>;

/** By its settings, whether a statement came with a dump. Its INSERTs into a history table are rows like all the others. */
type FromDump = (settings: SessionSettings) => boolean;

export function isToolTable({ config }: Services, name: string, columns: string[]): boolean {
  const sorted = (names: string[]): string =>
    names
      .map((each) => each.toLowerCase())
      .sort()
      .join();
  return config.migrationTables.some((entry) => {
    const [table, wanted] = entry.toLowerCase().split(':');
    return table === name.toLowerCase() && (!wanted || sorted(wanted.split('+')) === sorted(columns));
  });
}

/** Some tools also keep a lock or other notes, which they write to at any time. */
export function listsMigrations(toolTable: string): boolean {
  return !/(locks?|metadata)$/i.test(toolTable);
}

/** The condition for these rows of `captured_statements`. */
export function among(rows: { client: string; number: number }[]): RawBuilder<boolean> {
  return sql`(client, number) IN (SELECT * FROM unnest(
    ${rows.map(({ client }) => client)}::text[], ${rows.map(({ number }) => number)}::int[]))`;
}

/** Safe to repeat. The queue must be locked. */
export async function storeCaptured(
  transaction: Catalog,
  workspace_id: string,
  { changes, historyWrites }: { changes: CapturedChange[]; historyWrites: HistoryWrite[] },
  fromDump: FromDump,
): Promise<void> {
  for (let from = 0; from < changes.length; from += ROWS_PER_INSERT) {
    await transaction
      .insertInto('workspace_changes')
      .values(changes.slice(from, from + ROWS_PER_INSERT).map((change) => ({ ...change, workspace_id })))
      .onConflict((conflict) => conflict.columns(['workspace_id', 'position']).doNothing())
      .execute();
  }
  for (const write of historyWrites) await endMigration(transaction, workspace_id, write, fromDump);
}

/**
 * A migration is what one client did since its login or its last write to a history table. This ends one, and keeps
 * each of its writes that must do the same on a tenant.
 */
async function endMigration(
  transaction: Catalog,
  workspace_id: string,
  write: HistoryWrite,
  fromDump: FromDump,
): Promise<void> {
  const { position, client = null } = write;
  const previous = await transaction
    .selectFrom('workspace_migrations')
    .select(['position', 'statement_number'])
    .where('workspace_id', '=', workspace_id)
    .where('client', '=', client)
    .where('position', '<=', position)
    .orderBy('position', 'desc')
    .limit(1)
    .executeTakeFirst();
  if (previous?.position === position) return;
  const steps = await transaction
    .selectFrom('workspace_changes')
    .select(['id', 'state', 'facts', 'settings', sql<boolean>`statement ~* 'returning'`.as('returns')])
    .where('workspace_id', '=', workspace_id)
    .where('position', '>', previous?.position ?? 0)
    .where('position', '<=', position)
    .where('kind', '=', 'data')
    .where(sql<boolean>`facts->>'client' = ${client}`)
    .execute();
  const borrowed = await readByOthers(transaction, workspace_id, write, steps);
  const hadRead = ({ lastRead }: ChangeFacts): boolean => (lastRead?.at ?? -1) > (previous?.statement_number ?? -1);
  // What it wrote before it read cannot be a loop's doing.
  const wrote = steps.some(({ facts, returns }) => !facts.temporary && (returns || hadRead(facts)));
  await transaction
    .insertInto('workspace_migrations')
    .values({
      workspace_id,
      position,
      client,
      history_table: write.table,
      statement: write.statement.slice(0, STATEMENT_KEPT),
      statement_number: write.number,
      only_read: hadRead(write) && !wrote ? write.lastRead?.source : null,
    })
    .onConflict((conflict) => conflict.doNothing())
    .execute();

  const doubtOf = ({ facts, settings }: Pick<Change, 'facts' | 'settings'>): ChangeFacts['doubt'] => {
    if (facts.doubt === 'unconfirmed') return facts.doubt;
    if (hadRead(facts) || borrowed.has(facts.template)) return 'read';
    if (facts.incomplete) return 'incomplete';
    if (facts.transaction === write.transaction || facts.temporary) return undefined;
    if (facts.deletes) return 'delete';
    return fromDump(settings) ? 'dump' : undefined;
  };
  const undecided = steps.filter(({ state }) => state === 'undecided');
  for (const doubt of new Set(undecided.map(doubtOf))) {
    const ids = undecided.filter((step) => doubtOf(step) === doubt).map(({ id }) => id);
    await transaction
      .updateTable('workspace_changes')
      .set({
        state: doubt ? 'undecided' : 'queued',
        version: null,
        facts: sql`facts || ${JSON.stringify(doubt ? { doubt } : { automatic: true })}::jsonb`,
      })
      .where('id', '=', sql<string>`ANY(${ids}::uuid[])`)
      .execute();
  }
}

/**
 * A migration that runs on a pool may read on one client and spread its writes over several. This gives the
 * parameterized statements of `steps` that another client ran after a read, since anyone last wrote to the history.
 */
async function readByOthers(
  transaction: Catalog,
  workspaceId: string,
  { position, client }: HistoryWrite,
  steps: Pick<Change, 'facts'>[],
): Promise<Set<string | undefined>> {
  const templates = [...new Set(steps.flatMap(({ facts }) => facts.template ?? []))];
  if (templates.length === 0) return new Set();
  const { rows } = await sql<{ template: string }>`
    SELECT DISTINCT facts->>'template' AS template FROM workspace_changes
    WHERE workspace_id = ${workspaceId} AND position < ${position} AND position > (
        SELECT coalesce(max(position), 0) FROM workspace_migrations
        WHERE workspace_id = ${workspaceId} AND position < ${position})
      AND facts->>'template' = ANY(${templates}::text[]) AND facts->>'client' <> ${client} AND facts ? 'lastRead'`.execute(
    transaction,
  );
  return new Set(rows.map(({ template }) => template));
}
