import type pg from 'pg';
import type { Catalog } from '../../../shared/catalog/catalog.js';
import type { Workspace } from '../../../shared/catalog/tables/core.js';
import { withDatabase } from '../../servers/connections.js';
import type { Services } from '../../services.js';
import { workspaceDatabase } from '../../workspaces/store.js';
import { findToolTables } from '../tool-history.js';
import { attributeEvents, type Captured, type CaptureEvent } from './attribute.js';

const MESSAGES_AT_ONCE = 200;
const ROWS_PER_INSERT = 1000;

/**
 * The events of each message, and whether more can still come. A backend that is busy may have committed only part of
 * its message. Activity is read first, so whatever had finished by then is whole in the cursor's later snapshot.
 */
const OPEN_CURSOR = `
  SELECT set_config('tenantry.checked_at', clock_timestamp()::text, false), set_config('tenantry.busy',
    ARRAY(SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND state <> 'idle')::text, false);
  DECLARE messages CURSOR WITH HOLD FOR
    SELECT json_agg(event ORDER BY id) AS events, pid <> ALL (current_setting('tenantry.busy')::int[])
      AND message_at < current_setting('tenantry.checked_at')::timestamptz AS finished
    FROM _tenantry.events event GROUP BY pid, message_at ORDER BY min(id)`;

/** Moves what was committed in a workspace from its log to the catalog. Safe to repeat, and to run twice at once. */
export async function collectChanges(services: Services, workspace: Pick<Workspace, 'id'>): Promise<void> {
  const database = await workspaceDatabase(services.catalog, workspace.id);
  await withDatabase(services, database, 'superuser', (client) => collectWith(services, client, workspace.id));
}

/** The same, on a superuser's connection to the workspace that is in no transaction. */
export async function collectWith(services: Services, client: pg.Client, workspaceId: string): Promise<void> {
  if (!(await client.query('SELECT FROM _tenantry.events LIMIT 1')).rowCount) return;
  const toolTables = new Set((await findToolTables(services, client)).map(({ name }) => name));
  await client.query(OPEN_CURSOR);
  for (;;) {
    const { rows } = await client.query<{ events: CaptureEvent[]; finished: boolean }>(
      `FETCH ${MESSAGES_AT_ONCE} FROM messages`,
    );
    const captured = rows.flatMap(({ events }) => attributeEvents(events, (table) => toolTables.has(table)));
    await store(services.catalog, workspaceId, captured);
    const done = rows.flatMap(({ events, finished }) => (finished ? events.map(({ id }) => id) : []));
    await client.query('DELETE FROM _tenantry.events WHERE id = ANY($1)', [done]);
    if (rows.length < MESSAGES_AT_ONCE) break;
  }
  await client.query('CLOSE messages');
}

async function store(catalog: Catalog, workspace_id: string, captured: Captured[]): Promise<void> {
  for (let from = 0; from < captured.length; from += ROWS_PER_INSERT) {
    await catalog
      .insertInto('workspace_changes')
      .values(captured.slice(from, from + ROWS_PER_INSERT).map((change) => ({ ...change, workspace_id })))
      .onConflict((conflict) => conflict.columns(['workspace_id', 'position']).doNothing())
      .execute();
  }
}
