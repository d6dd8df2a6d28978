import { readFileSync } from 'node:fs';
import { familyRole } from '../../shared/catalog/names.js';
import { type PlacedDatabase, withDatabase } from '../servers/connections.js';
import type { Services } from '../services.js';

const INSTALL = readFileSync(new URL('./capture/install.sql', import.meta.url), 'utf8');
const WITHOUT_EVENT_TRIGGERS = 'SET session_replication_role = replica;';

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

/** Starts capture in a workspace's database, going on from whatever was collected from an earlier one. */
export async function installCapture(services: Services, database: PlacedDatabase): Promise<void> {
  const { last } = await services.catalog
    .selectFrom('workspace_changes')
    .select((eb) => eb.fn.max('position').as('last'))
    .where('workspace_id', '=', database.owner_id)
    .executeTakeFirstOrThrow();
  await withDatabase(services, database, 'superuser', (client) =>
    client.query(`${WITHOUT_EVENT_TRIGGERS}
      ${INSTALL.replaceAll('{owner}', familyRole(database.family, 'owner'))}
      ALTER SEQUENCE _tenantry.position RESTART ${last ?? 0};
      ${membershipSql('ADD')}
      -- This puts a statement's parameters in the context that triggers can read.
      ALTER DATABASE ${database.name} SET log_parameter_max_length_on_error = -1`),
  );
}

/** Removes capture from a copy of a workspace. Any other database is left as it is. */
export async function stripCapture(services: Services, database: PlacedDatabase): Promise<void> {
  await withDatabase(services, database, 'superuser', async (client) => {
    const { rowCount } = await client.query("SELECT FROM pg_event_trigger WHERE evtname = '_tenantry_end'");
    if (rowCount)
      await client.query(`${WITHOUT_EVENT_TRIGGERS} ${membershipSql('DROP')} DROP SCHEMA _tenantry CASCADE`);
  });
}
