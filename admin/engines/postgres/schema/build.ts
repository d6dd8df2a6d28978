import { PostgresError } from 'pg-error-enum';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { familyRole } from '../../../../shared/engines/postgres/roles.js';
import { codeOf } from '../../../../shared/errors.js';
import { cannotRun } from '../../../blueprints/verdicts.js';
import { readSteps } from '../../../blueprints/versions.js';
import { type Purpose, StepFailure, type Template, type VersionPlace } from '../../../engine/schema.js';
import { createDatabase, discardDatabase } from '../../../servers/databases.js';
import type { Services } from '../../../services.js';
import { withDatabase } from '../servers/connections.js';
import { applyVersions } from './apply/apply.js';
import { forNewDatabase } from './apply/stored-rows.js';
import { createRecordSql } from './apply/version-record.js';

export async function build(
  services: Services,
  place: VersionPlace,
  purpose: Purpose,
  template: Template | undefined,
): Promise<PlacedDatabase | undefined> {
  const { workspace, version, server } = place;
  let database: PlacedDatabase;
  try {
    database = await createDatabase(services, {
      ...purpose,
      server,
      family: workspace.family,
      content: template ?? 'empty',
    });
  } catch (error) {
    if (template && codeOf(error) === PostgresError.INVALID_CATALOG_NAME) return undefined;
    throw error;
  }
  if (template?.version === version) return database;
  try {
    const progress = { version: template?.version ?? 0, stepsDone: 0 };
    const versions = await readSteps(services.catalog, workspace.id, progress.version, version);
    await withDatabase(services, database, 'owner', async (client) => {
      if (!template) await client.query(createRecordSql(workspace.family) + createTruncateSql(workspace.family));
      await applyVersions(client, progress, versions.map(forNewDatabase));
    });
    return database;
  } catch (error) {
    await discardDatabase(services.catalog, database.id).catch(() => {});
    throw error instanceof StepFailure ? cannotRun(place, error) : error;
  }
}

/** The proxy calls this for `TRUNCATE … RESTART IDENTITY`, which PostgreSQL allows to the owner alone. */
function createTruncateSql(family: string): string {
  return `
    CREATE PROCEDURE _tenantry.truncate(tables regclass[], cascades boolean)
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = public, pg_temp AS $$
    DECLARE
      one regclass;
    BEGIN
      FOREACH one IN ARRAY tables LOOP
        IF has_table_privilege(session_user, one, 'TRUNCATE') IS NOT TRUE THEN
          RAISE insufficient_privilege USING MESSAGE = format('permission denied for table %s', one);
        END IF;
      END LOOP;
      EXECUTE format('TRUNCATE %s RESTART IDENTITY %s', array_to_string(tables, ', '), CASE WHEN cascades THEN 'CASCADE' END);
    END $$;
    REVOKE ALL ON PROCEDURE _tenantry.truncate FROM PUBLIC;
    GRANT EXECUTE ON PROCEDURE _tenantry.truncate TO ${familyRole(family, 'write')};`;
}
