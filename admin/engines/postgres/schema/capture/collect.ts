import type pg from 'pg';
import type { Catalog } from '../../../../../shared/catalog/catalog.js';
import type { SessionSettings } from '../../../../../shared/catalog/tables/blueprints.js';
import type { PlacedDatabase } from '../../../../../shared/catalog/tables/core.js';
import { storeCaptured } from '../../../../blueprints/migrations.js';
import { lockQueue } from '../../../../blueprints/queue.js';
import type { Services } from '../../../../services.js';
import { withDatabase } from '../../servers/connections.js';
import { toolTableNames } from '../apply/tool-history.js';
import { MessageChanges } from './attribute.js';
import { type CaptureEvent, markOf } from './event.js';
import { Routines } from './routines.js';

const MESSAGES_AT_ONCE = 200;

/**
 * The events of each message, and whether more can still come. A backend that is busy may have committed only part of
 * its message. Activity is read first, so whatever had finished by then is whole in the cursor's later snapshot.
 */
const OPEN_CURSOR = `
  SELECT set_config('tenantry.checked_at', clock_timestamp()::text, false), set_config('tenantry.busy',
    ARRAY(SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND state <> 'idle')::text, false);
  DECLARE messages CURSOR WITH HOLD FOR
    SELECT json_agg(event ORDER BY id) AS events, pid <> ALL (current_setting('tenantry.busy')::int[])
      AND message_at < current_setting('tenantry.checked_at')::timestamptz AS finished,
      max(at) < clock_timestamp() - interval '1 minute' AS old
    FROM _tenantry.events event GROUP BY pid, message_at ORDER BY min(id)`;

interface Message {
  events: CaptureEvent[];
  finished: boolean;
  old: boolean;
}

export function collect(services: Services, database: PlacedDatabase): Promise<void> {
  return withDatabase(services, database, 'superuser', (client) => collectWith(services, client, database.owner_id));
}

async function collectWith(services: Services, client: pg.Client, workspaceId: string): Promise<void> {
  if (!(await client.query('SELECT FROM _tenantry.events LIMIT 1')).rowCount) return;
  const toolTables = await toolTableNames(services, client);
  const system = await client.query("SELECT relname FROM pg_class WHERE relnamespace = 'pg_catalog'::regnamespace");
  const catalogs = new Set(system.rows.map(({ relname }) => relname));
  await client.query(OPEN_CURSOR);
  const routines = await Routines.of(services.catalog, workspaceId);
  for (;;) {
    const { rows } = await client.query<Message>(`FETCH ${MESSAGES_AT_ONCE} FROM messages`);
    await store(
      services.catalog,
      workspaceId,
      rows.map(({ events }) => new MessageChanges(events, { toolTables, catalogs, routines })),
    );
    const done = rows.filter(isWhole).flatMap(({ events }) => events.map(({ id }) => id));
    await client.query('DELETE FROM _tenantry.events WHERE id = ANY($1)', [done]);
    if (rows.length < MESSAGES_AT_ONCE) break;
  }
  await client.query('CLOSE messages');
}

/** The backend is idle for a moment before the proxy confirms a message. One that failed is never confirmed. */
function isWhole({ events, finished, old }: Message): boolean {
  const last = events.at(-1) as CaptureEvent;
  return finished && (old || last.kind === 'confirmed' || !markOf(last)?.confirmed);
}

async function store(catalog: Catalog, workspace_id: string, messages: MessageChanges[]): Promise<void> {
  const changes = messages.flatMap((message) => message.changes);
  const historyWrites = messages.flatMap(({ historyWrites }) => historyWrites).sort((a, b) => a.position - b.position);
  if (changes.length + historyWrites.length === 0) return;
  await catalog.transaction().execute(async (transaction) => {
    await lockQueue(transaction, workspace_id);
    await storeCaptured(transaction, workspace_id, { changes, historyWrites }, fromDump);
  });
}

function fromDump({ search_path, check_function_bodies }: SessionSettings): boolean {
  return search_path === '' && check_function_bodies === 'off';
}
