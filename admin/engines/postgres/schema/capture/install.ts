import { readFileSync } from 'node:fs';
import { sql } from 'kysely';
import type pg from 'pg';
import type { Change } from '../../../../../shared/catalog/tables/blueprints.js';
import type { PlacedDatabase } from '../../../../../shared/catalog/tables/core.js';
import { familyRole } from '../../../../../shared/engines/postgres/roles.js';
import type { Services } from '../../../../services.js';
import { withDatabase } from '../../servers/connections.js';
import { replayEach } from '../apply/scratch.js';
import { createRecordSql } from '../apply/version-record.js';

const INSTALL = readFileSync(new URL('./install.sql', import.meta.url), 'utf8');
export const WITHOUT_EVENT_TRIGGERS = 'SET session_replication_role = replica;';

/** pg_dump leaves out the members of a built-in extension, so a workspace's dump holds only what its users made. */
function membershipSql(action: 'ADD' | 'DROP'): string {
  return `DO $$ DECLARE member record; BEGIN
    FOR member IN SELECT (pg_identify_object(tableoid, oid, 0)).* FROM (
      SELECT tableoid, oid FROM pg_namespace WHERE nspname = '_tenantry'
      UNION ALL SELECT tableoid, oid FROM pg_class WHERE relnamespace = '_tenantry'::regnamespace AND relkind <> 'i'
      UNION ALL SELECT tableoid, oid FROM pg_proc WHERE pronamespace = '_tenantry'::regnamespace
      UNION ALL SELECT tableoid, oid FROM pg_event_trigger WHERE starts_with(evtname, '_tenantry')) ours
    LOOP
      EXECUTE format('ALTER EXTENSION plpgsql ${action} %s %s', member.type, member.identity);
    END LOOP;
  END $$;`;
}

function installSql({ family }: PlacedDatabase): string {
  return `${INSTALL.replaceAll('{owner}', familyRole(family, 'owner'))} ${membershipSql('ADD')}`;
}

export async function startCapture(
  services: Services,
  database: PlacedDatabase,
  missed: Change[] = [],
): Promise<Change[]> {
  const replay = async (client: pg.Client): Promise<Change[]> => {
    // A replay writes a tenant's version record, which a workspace does not keep.
    await client.query(createRecordSql(database.family));
    return replayEach(client, missed).finally(() => client.query('DROP SCHEMA _tenantry CASCADE'));
  };
  const failed = missed.length > 0 ? await withDatabase(services, database, 'owner', replay) : [];
  await installCapture(services, database);
  return failed;
}

/** Starts capture in a workspace's database, going on from whatever was collected from an earlier one. */
export async function installCapture(services: Services, database: PlacedDatabase): Promise<void> {
  const { rows } = await sql<{ last: number | null }>`SELECT greatest(
    (SELECT max(position) FROM workspace_changes WHERE workspace_id = ${database.owner_id}),
    (SELECT max(position) FROM workspace_migrations WHERE workspace_id = ${database.owner_id})) AS last`.execute(
    services.catalog,
  );
  await withDatabase(services, database, 'superuser', (client) =>
    client.query(`${WITHOUT_EVENT_TRIGGERS} ${installSql(database)}
      ALTER SEQUENCE _tenantry.position RESTART ${rows[0]?.last ?? 0};
      -- This puts a statement's parameters in the context that triggers can read.
      ALTER DATABASE ${database.name} SET log_parameter_max_length_on_error = -1`),
  );
}

/** Brings the capture of an earlier release to the present format, with its log. It fails if a table is locked. */
export async function upgradeCapture(services: Services, database: PlacedDatabase): Promise<void> {
  await withDatabase(services, database, 'superuser', (client) =>
    client.query(`${WITHOUT_EVENT_TRIGGERS} SET lock_timeout = '1s'; LOCK _tenantry.events;
      ${membershipSql('DROP')} ${installSql(database)}`),
  );
}

export async function stopCapture(services: Services, database: PlacedDatabase): Promise<void> {
  await withDatabase(services, database, 'superuser', async (client) => {
    const { rowCount } = await client.query("SELECT FROM pg_event_trigger WHERE evtname = '_tenantry_end'");
    if (rowCount)
      await client.query(`${WITHOUT_EVENT_TRIGGERS} ${membershipSql('DROP')} DROP SCHEMA _tenantry CASCADE`);
  });
}
