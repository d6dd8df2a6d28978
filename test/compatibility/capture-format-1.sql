-- Logs what happens in a workspace, in the transaction in which it happens. collect.ts reads the log.
--
-- All this runs as a superuser, so it must never reach a user's code. The two trigger functions cannot fix their
-- search_path, because they have to read the caller's: each is one call, with every name qualified and no operator.
-- Literals hold no backslash, since standard_conforming_strings is the caller's too.

CREATE SCHEMA _tenantry;
COMMENT ON SCHEMA _tenantry IS 'Tenantry capture, format 1';

CREATE SEQUENCE _tenantry.position MINVALUE 0;

-- nextval would change what lastval gives the client. The lock ends with the inner block, which is undone for that.
CREATE FUNCTION _tenantry.next_position() RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
  taken bigint;
BEGIN
  PERFORM pg_advisory_xact_lock(hashtext('_tenantry'), 0);
  SELECT setval('_tenantry.position', last_value + 1) INTO taken FROM _tenantry.position;
  RAISE SQLSTATE 'TNTRY';
EXCEPTION WHEN SQLSTATE 'TNTRY' THEN
  RETURN taken;
END $$;

CREATE TABLE _tenantry.events (
  id bigint PRIMARY KEY DEFAULT _tenantry.next_position(),
  -- These two identify the client's message, which may hold many statements.
  pid int NOT NULL DEFAULT pg_backend_pid(),
  message_at timestamptz NOT NULL DEFAULT statement_timestamp(),
  at timestamptz NOT NULL DEFAULT clock_timestamp(),
  kind text NOT NULL,
  -- The message's text, once in each transaction.
  message text,
  -- The functions and blocks on the way from the message to this event, and the message's parameters.
  context text NOT NULL,
  settings jsonb NOT NULL,
  details jsonb NOT NULL
);

-- Reads one of our own transaction-local settings, which a rollback to a savepoint restores along with the log.
CREATE FUNCTION _tenantry.noted(name text) RETURNS text LANGUAGE sql
RETURN nullif(current_setting('tenantry.' || name, true), '');

-- How many schema changes are under way. An extension's script, for one, runs inside CREATE EXTENSION.
CREATE FUNCTION _tenantry.depth() RETURNS int LANGUAGE sql
RETURN coalesce(_tenantry.noted('depth')::int, 0);

CREATE FUNCTION _tenantry.catalog_writes() RETURNS text LANGUAGE sql
RETURN (
  SELECT sum(pg_stat_get_xact_tuples_inserted(oid) + pg_stat_get_xact_tuples_updated(oid)
    + pg_stat_get_xact_tuples_deleted(oid))::text
  FROM pg_class WHERE oid < 16384 AND relkind = 'r' AND current_setting('track_counts')::boolean
);

CREATE FUNCTION _tenantry.log(kind text, path text, stack text, details jsonb) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  this_message text := extract(epoch FROM statement_timestamp());
  -- The first three lines are our own calls.
  context text := array_to_string((string_to_array(stack, chr(10)))[4:], chr(10));
  sql_function text := substring(context FROM '^SQL function "(.*?)" statement');
BEGIN
  IF sql_function IS NOT NULL THEN
    details := details || jsonb_build_object('body', (
      SELECT prosrc FROM pg_proc WHERE proname = sql_function AND prosrc <> '' ORDER BY oid DESC LIMIT 1));
  END IF;
  INSERT INTO _tenantry.events (kind, message, context, details, settings)
  SELECT kind, CASE WHEN _tenantry.noted('message') IS DISTINCT FROM this_message THEN current_query() END,
    context, details, jsonb_object_agg(name, current_setting(name)) || jsonb_build_object('search_path', path)
  FROM unnest(ARRAY['standard_conforming_strings', 'check_function_bodies', 'TimeZone', 'DateStyle', 'IntervalStyle',
    'array_nulls', 'transform_null_equals', 'xmloption', 'default_toast_compression']) name;
  PERFORM set_config('tenantry.message', this_message, true);
END $$;

CREATE FUNCTION _tenantry.note_write(path text, operation text, relation name) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp SET lc_messages = 'C' AS $$
DECLARE
  stack text;
BEGIN
  -- What triggers and foreign keys write follows from the statement that set them off.
  IF pg_trigger_depth() > 1 OR _tenantry.depth() > 0 OR _tenantry.noted('data_step') IS NOT NULL THEN RETURN; END IF;
  GET DIAGNOSTICS stack = PG_CONTEXT;
  PERFORM _tenantry.log('write', path, stack, jsonb_build_object('operation', lower(operation), 'table', relation));
END $$;

CREATE FUNCTION _tenantry.on_write() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$
BEGIN
  PERFORM _tenantry.note_write(pg_catalog.current_setting('search_path'), TG_OP, TG_TABLE_NAME);
  RETURN NULL;
END $$;

-- Relations whose trigger is missing, or was made visible by note_command.
CREATE VIEW _tenantry.unwatched AS
SELECT oid, relkind FROM pg_class c
WHERE oid >= 16384 AND relkind IN ('r', 'p', 'v') AND relpersistence <> 't'
  AND relnamespace <> '_tenantry'::regnamespace
  AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgname = '_tenantry' AND tgisinternal);

-- A statement trigger fires even when no row matches. As an internal one it stays out of dumps and of psql's lists.
CREATE FUNCTION _tenantry.watch(relation oid, kind "char") RETURNS void LANGUAGE plpgsql
SET session_replication_role = replica AS $$
BEGIN
  EXECUTE format('CREATE OR REPLACE TRIGGER _tenantry BEFORE INSERT OR UPDATE OR DELETE %s ON %s
    EXECUTE FUNCTION _tenantry.on_write()', CASE WHEN kind <> 'v' THEN 'OR TRUNCATE' END, relation::regclass);
  UPDATE pg_trigger SET tgisinternal = true WHERE tgrelid = relation AND tgname = '_tenantry';
END $$;

-- After SET ROLE NONE, what a client makes is not the owner's, and no replay could match it.
CREATE FUNCTION _tenantry.made_as_login() RETURNS boolean LANGUAGE sql
RETURN EXISTS (
  SELECT FROM pg_event_trigger_ddl_commands() JOIN pg_shdepend USING (classid, objid) JOIN pg_roles ON oid = refobjid
  WHERE dbid = (SELECT oid FROM pg_database WHERE datname = current_database())
    AND deptype = 'o' AND rolcanlogin AND NOT rolsuper AND schema_name IS DISTINCT FROM 'pg_temp'
);

CREATE FUNCTION _tenantry.note_command(path text, event text, tag text) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp SET lc_messages = 'C' AS $$
DECLARE
  depth int := _tenantry.depth();
  temporary constant text := '(^|[ (,])pg_temp(_[0-9]+)?[.]';
  stack text;
  objects jsonb;
  unchanged boolean := false;
BEGIN
  -- It changes no schema, and only some versions of PostgreSQL report it.
  IF tag = 'REINDEX' THEN RETURN; END IF;
  GET DIAGNOSTICS stack = PG_CONTEXT;

  -- DROP INDEX CONCURRENTLY refuses to start in a transaction that has written, so nothing is logged yet.
  IF event = 'ddl_command_start' THEN
    PERFORM set_config('tenantry.depth', (depth + 1)::text, true);
    IF depth = 0 AND tag IN ('ALTER TABLE', 'ALTER TYPE') THEN
      -- Only a superuser may switch an internal trigger.
      IF strpos(lower(current_query() || stack), 'able trigger all') > 0 THEN
        UPDATE pg_trigger SET tgisinternal = false WHERE tgname = '_tenantry';
      END IF;
      PERFORM set_config('tenantry.catalog_writes', _tenantry.catalog_writes(), true);
    END IF;
    RETURN;
  END IF;

  IF event = 'ddl_command_end' THEN
    PERFORM set_config('tenantry.depth', greatest(depth - 1, 0)::text, true);
    IF depth <= 1 AND tag IN ('ALTER TABLE', 'ALTER TYPE') THEN
      unchanged := coalesce(_tenantry.noted('catalog_writes') = _tenantry.catalog_writes(), false);
    END IF;
    PERFORM _tenantry.watch(oid, relkind) FROM _tenantry.unwatched
    WHERE oid = ANY (ARRAY(
      SELECT objid FROM pg_event_trigger_ddl_commands() WHERE classid = 'pg_class'::regclass AND NOT in_extension
      UNION SELECT tgrelid FROM pg_trigger WHERE tag = 'ALTER TABLE' AND tgname = '_tenantry' AND NOT tgisinternal));
  END IF;
  IF depth > 1 THEN RETURN; END IF;

  IF event = 'sql_drop' THEN
    SELECT jsonb_agg(jsonb_build_object('type', object_type, 'identity', object_identity)) INTO objects
    FROM pg_event_trigger_dropped_objects()
    WHERE NOT is_temporary AND object_identity !~ temporary
      AND (original OR normal OR object_type IN ('table', 'table column'));
  ELSIF event = 'table_rewrite' THEN
    SELECT jsonb_agg(jsonb_build_object('type', 'table', 'identity', oid::regclass::text)) INTO objects
    FROM pg_class WHERE oid = pg_event_trigger_table_rewrite_oid() AND relpersistence <> 't';
  ELSE
    SELECT jsonb_agg(jsonb_build_object('type', object_type, 'identity', coalesce(object_identity, ''))) INTO objects
    FROM pg_event_trigger_ddl_commands()
    WHERE NOT in_extension AND coalesce(object_identity, '') !~ temporary
      -- Anyone may issue a GRANT that grants nothing. On tenants it would run with the owner's rights.
      AND (tag NOT IN ('GRANT', 'REVOKE', 'ALTER DEFAULT PRIVILEGES') OR pg_has_role(session_user, '{owner}', 'MEMBER'));
  END IF;

  IF objects IS NOT NULL AND _tenantry.noted('data_step') IS NOT NULL THEN
    RAISE 'a data step cannot change the schema; run % as an ordinary query, which queues it', tag
      USING ERRCODE = 'feature_not_supported';
  END IF;
  IF objects IS NOT NULL AND event = 'ddl_command_end' AND _tenantry.made_as_login() THEN
    RAISE '% would give the object to this login, which tenants do not have', tag
      USING ERRCODE = 'insufficient_privilege', HINT = 'Run RESET ROLE first.';
  END IF;
  PERFORM _tenantry.log(event, path, stack, jsonb_build_object('objects', objects, 'unchanged', unchanged));
END $$;

CREATE FUNCTION _tenantry.on_command() RETURNS event_trigger LANGUAGE plpgsql SECURITY DEFINER AS $$
BEGIN
  PERFORM _tenantry.note_command(pg_catalog.current_setting('search_path'), TG_EVENT, TG_TAG);
END $$;

-- Queues the statement that the transaction runs next, and keeps its writes out of the log.
CREATE FUNCTION _tenantry.begin_data_step(statement text, path text) RETURNS bigint LANGUAGE plpgsql
SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  PERFORM set_config('tenantry.data_step', 'on', true);
  PERFORM _tenantry.log('data_step', path, '', jsonb_build_object('body', statement));
  RETURN currval('_tenantry.position');
END $$;

REVOKE ALL ON ALL FUNCTIONS IN SCHEMA _tenantry FROM PUBLIC;
GRANT USAGE ON SCHEMA _tenantry TO "{owner}";
GRANT EXECUTE ON FUNCTION _tenantry.begin_data_step TO "{owner}";

CREATE EVENT TRIGGER _tenantry_start ON ddl_command_start EXECUTE FUNCTION _tenantry.on_command();
CREATE EVENT TRIGGER _tenantry_drop ON sql_drop EXECUTE FUNCTION _tenantry.on_command();
CREATE EVENT TRIGGER _tenantry_rewrite ON table_rewrite EXECUTE FUNCTION _tenantry.on_command();
CREATE EVENT TRIGGER _tenantry_end ON ddl_command_end EXECUTE FUNCTION _tenantry.on_command();

SELECT _tenantry.watch(oid, relkind) FROM _tenantry.unwatched;
