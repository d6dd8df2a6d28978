import { sql } from 'kysely';
import type { Catalog } from '../../../../../shared/catalog/catalog.js';
import type { Change, ChangeFacts } from '../../../../../shared/catalog/tables/blueprints.js';
import type { HistoryWrite } from './attribute.js';

const STATEMENT_KEPT = 1000;

/**
 * A migration is what one client did since its login or its last write to a history table. This ends one, and keeps
 * each of its writes that must do the same on a tenant. Its steps must be stored, and the queue locked.
 */
export async function endMigration(transaction: Catalog, workspace_id: string, write: HistoryWrite): Promise<void> {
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
    if (hadRead(facts) || borrowed.has(facts.template)) return 'read';
    if (facts.incomplete) return 'incomplete';
    if (facts.transaction === write.transaction || facts.temporary) return undefined;
    if (facts.deletes) return 'delete';
    // pg_dump's own settings. Its INSERTs into a history table are rows like all the others.
    return settings.search_path === '' && settings.check_function_bodies === 'off' ? 'dump' : undefined;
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
