import { familyRole } from '../../../../../shared/engines/postgres/roles.js';

/** The proxy calls this for `TRUNCATE … RESTART IDENTITY`, which PostgreSQL allows to the owner alone. */
export function createTruncateSql(family: string): string {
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
