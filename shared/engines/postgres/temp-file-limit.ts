/**
 * Sets `temp_file_limit`, which no client can lift, on the clients' roles of one physical database or of all. A
 * server's own limit is left to rule, and 0 takes ours away. A managed server may not let us set it.
 */
export function limitTempFilesSql(megabytes: number, databaseName = 'td_[0-9a-f]+'): string {
  return `DO $$ DECLARE
      wanted text := CASE WHEN ${megabytes} > 0 AND current_setting('temp_file_limit') = '-1' THEN '${megabytes}MB' END;
      client name;
    BEGIN
      IF NOT has_parameter_privilege('temp_file_limit', 'SET') THEN RETURN; END IF;
      FOR client IN SELECT rolname FROM pg_roles WHERE rolname ~ '^${databaseName}_(read|write|admin)$'
        AND wanted IS DISTINCT FROM substring(array_to_string(rolconfig, ' ') FROM 'temp_file_limit=([^ ]+)')
      LOOP
        EXECUTE format('ALTER ROLE %I SET temp_file_limit TO %s', client, coalesce(quote_literal(wanted), 'DEFAULT'));
      END LOOP;
    END $$;`;
}
