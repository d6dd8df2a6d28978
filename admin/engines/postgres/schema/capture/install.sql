-- Logs what happens in a workspace, in the transaction in which it happens. collect.ts reads the log.
-- Run on an earlier format, this upgrades it and keeps the log.
--
-- All this runs as a superuser, so it must never reach a user's code. A few routines cannot fix their
-- search_path, because they have to read the caller's: each is one call, with every name qualified and no operator.
-- Literals hold no backslash, since standard_conforming_strings is the caller's too.

CREATE SCHEMA IF NOT EXISTS _tenantry;
COMMENT ON SCHEMA _tenantry IS 'Tenantry capture, format 2';

CREATE SEQUENCE IF NOT EXISTS _tenantry.position MINVALUE 0;

-- nextval would change what lastval gives the client. The lock ends with the inner block, which is undone for that.
-- The gaps are for statements that cause no event of their own.
CREATE OR REPLACE FUNCTION _tenantry.next_position() RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
  taken bigint;
BEGIN
  PERFORM pg_advisory_xact_lock(hashtext('_tenantry'), 0);
  SELECT setval('_tenantry.position', last_value + 4) INTO taken FROM _tenantry.position;
  RAISE SQLSTATE 'TNTRY';
EXCEPTION WHEN SQLSTATE 'TNTRY' THEN
  RETURN taken;
END $$;

CREATE TABLE IF NOT EXISTS _tenantry.events (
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
-- Both are null in events of format 1. The mark is the proxy's word on the client: see shared/engines/postgres/sql/client-mark.ts.
ALTER TABLE _tenantry.events ADD IF NOT EXISTS transaction text, ADD IF NOT EXISTS mark text;
CREATE INDEX IF NOT EXISTS events_mark ON _tenantry.events USING hash (mark);

-- A migration's writes reach tenants unasked, so only a client that may change the schema can run one.
CREATE OR REPLACE FUNCTION _tenantry.mark() RETURNS text LANGUAGE sql
RETURN (
  SELECT statement FROM pg_prepared_statement()
  WHERE name = 'tenantry:client' AND pg_has_role(session_user, '{owner}', 'MEMBER')
);

-- Reads one of our own transaction-local settings, which a rollback to a savepoint restores along with the log.
CREATE OR REPLACE FUNCTION _tenantry.noted(name text) RETURNS text LANGUAGE sql
RETURN nullif(current_setting('tenantry.' || name, true), '');

-- How many schema changes are under way. An extension's script, for one, runs inside CREATE EXTENSION.
CREATE OR REPLACE FUNCTION _tenantry.depth() RETURNS int LANGUAGE sql
RETURN coalesce(_tenantry.noted('depth')::int, 0);

CREATE OR REPLACE FUNCTION _tenantry.catalog_writes() RETURNS text LANGUAGE sql
RETURN (
  SELECT sum(pg_stat_get_xact_tuples_inserted(oid) + pg_stat_get_xact_tuples_updated(oid)
    + pg_stat_get_xact_tuples_deleted(oid))::text
  FROM pg_class WHERE oid < 16384 AND relkind = 'r' AND current_setting('track_counts')::boolean
);

CREATE OR REPLACE FUNCTION _tenantry.log(kind text, path text, stack text, details jsonb) RETURNS void LANGUAGE plpgsql AS $$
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
  INSERT INTO _tenantry.events (transaction, mark, kind, message, context, details, settings)
  SELECT pg_current_xact_id(), _tenantry.mark(), kind,
    CASE WHEN _tenantry.noted('message') IS DISTINCT FROM this_message THEN current_query() END,
    context, details, jsonb_object_agg(name, current_setting(name)) || jsonb_build_object('search_path', path)
  FROM unnest(ARRAY['standard_conforming_strings', 'check_function_bodies', 'TimeZone', 'DateStyle', 'IntervalStyle',
    'array_nulls', 'transform_null_equals', 'xmloption', 'default_toast_compression']) name;
  PERFORM set_config('tenantry.message', this_message, true);
END $$;

DROP FUNCTION IF EXISTS _tenantry.note_write(text, text, name);
CREATE OR REPLACE FUNCTION _tenantry.note_write(path text, operation text, space name, relation name) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET lc_messages = 'C' AS $$
DECLARE
  stack text;
BEGIN
  -- What triggers and foreign keys write follows from the statement that set them off.
  IF pg_trigger_depth() > 1 OR _tenantry.depth() > 0 OR _tenantry.noted('data_step') IS NOT NULL THEN RETURN; END IF;
  -- Such a transaction may write to temporary tables, but not to the log.
  IF current_setting('transaction_read_only')::boolean THEN RETURN; END IF;
  GET DIAGNOSTICS stack = PG_CONTEXT;
  PERFORM _tenantry.log('write', path, stack, jsonb_build_object('operation', lower(operation), 'table', relation,
    'temporary', CASE WHEN starts_with(space, 'pg_temp') THEN ARRAY[relation] END));
END $$;

CREATE OR REPLACE FUNCTION _tenantry.on_write() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$
BEGIN
  PERFORM _tenantry.note_write(pg_catalog.current_setting('search_path'), TG_OP, TG_TABLE_SCHEMA, TG_TABLE_NAME);
  RETURN NULL;
END $$;

-- The rows of a COPY are not in its text, so they are added to its event. format calls only the types' own output
-- functions, where a cast or to_json could call a user's. Rows that a trigger has changed would be changed twice.
CREATE OR REPLACE FUNCTION _tenantry.on_copy() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET extra_float_digits = 3 AS $$
BEGIN
  IF pg_trigger_depth() > 1 OR current_query() !~* 'copy[^;]+stdin' OR _tenantry.mark() IS NULL
    OR current_setting('transaction_read_only')::boolean
    OR EXISTS (SELECT FROM pg_trigger WHERE tgrelid = TG_RELID AND tgtype & 7 = 7 AND tgenabled <> 'D')
  THEN RETURN NULL; END IF;
  IF (SELECT count(*) > 10000 OR sum(octet_length(line)) > 8 * 1024 * 1024
    FROM (SELECT format('%s', copied.*) AS line FROM copied LIMIT 10001) lines)
  THEN RETURN NULL; END IF;
  UPDATE _tenantry.events SET details = details || jsonb_build_object('copied', jsonb_build_object(
    'table', TG_RELID::regclass::text,
    'columns', ARRAY(SELECT CASE WHEN attgenerated = '' THEN attname END FROM pg_attribute
      WHERE attrelid = TG_RELID AND attnum > 0 AND NOT attisdropped ORDER BY attnum),
    'rows', ARRAY(SELECT format('%s', copied.*) FROM copied)))
  WHERE id = (SELECT max(id) FROM _tenantry.events
    WHERE mark = _tenantry.mark() AND details->>'table' = TG_TABLE_NAME AND details->>'operation' = 'insert');
  RETURN NULL;
END $$;

-- Relations whose trigger is missing, or was made visible by note_command.
CREATE OR REPLACE VIEW _tenantry.unwatched AS
SELECT oid, relkind FROM pg_class c
WHERE oid >= 16384 AND relkind IN ('r', 'p', 'v')
  AND (relpersistence <> 't' OR relnamespace = pg_my_temp_schema() AND _tenantry.mark() IS NOT NULL)
  AND relnamespace <> '_tenantry'::regnamespace
  AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgname = '_tenantry' AND tgisinternal);

-- A statement trigger fires even when no row matches. As an internal one it stays out of dumps and of psql's lists.
CREATE OR REPLACE FUNCTION _tenantry.watch(relation oid, kind "char") RETURNS void LANGUAGE plpgsql
SET session_replication_role = replica AS $$
BEGIN
  EXECUTE format('CREATE OR REPLACE TRIGGER _tenantry BEFORE INSERT OR UPDATE OR DELETE %s ON %s
    EXECUTE FUNCTION _tenantry.on_write()', CASE WHEN kind <> 'v' THEN 'OR TRUNCATE' END, relation::regclass);
  IF kind <> 'v' THEN
    EXECUTE format('CREATE OR REPLACE TRIGGER _tenantry_copy AFTER INSERT ON %s REFERENCING NEW TABLE AS copied
      EXECUTE FUNCTION _tenantry.on_copy()', relation::regclass);
  END IF;
  UPDATE pg_trigger SET tgisinternal = true WHERE tgrelid = relation AND tgname IN ('_tenantry', '_tenantry_copy');
END $$;

-- After SET ROLE NONE, what a client makes is not the owner's, and no replay could match it.
CREATE OR REPLACE FUNCTION _tenantry.made_as_login() RETURNS boolean LANGUAGE sql
RETURN EXISTS (
  SELECT FROM pg_event_trigger_ddl_commands() JOIN pg_shdepend USING (classid, objid) JOIN pg_roles ON oid = refobjid
  WHERE dbid = (SELECT oid FROM pg_database WHERE datname = current_database())
    AND deptype = 'o' AND rolcanlogin AND NOT rolsuper AND schema_name IS DISTINCT FROM 'pg_temp'
);

CREATE OR REPLACE FUNCTION _tenantry.note_command(path text, event text, tag text) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp SET lc_messages = 'C' AS $$
DECLARE
  depth int := _tenantry.depth();
  temporary constant text := '(^|[ (,])pg_temp(_[0-9]+)?[.]';
  stack text;
  objects jsonb;
  temporaries text[];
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
        UPDATE pg_trigger SET tgisinternal = false WHERE tgname IN ('_tenantry', '_tenantry_copy')
          AND NOT pg_is_other_temp_schema((SELECT relnamespace FROM pg_class WHERE oid = tgrelid));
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
    temporaries := ARRAY(SELECT object_identity FROM pg_event_trigger_dropped_objects()
      WHERE original AND object_identity ~ temporary);
  ELSIF event = 'table_rewrite' THEN
    SELECT jsonb_agg(jsonb_build_object('type', 'table', 'identity', oid::regclass::text)) INTO objects
    FROM pg_class WHERE oid = pg_event_trigger_table_rewrite_oid() AND relpersistence <> 't';
  ELSE
    SELECT jsonb_agg(jsonb_build_object('type', object_type, 'identity', coalesce(object_identity, ''))) INTO objects
    FROM pg_event_trigger_ddl_commands()
    WHERE NOT in_extension AND coalesce(object_identity, '') !~ temporary
      -- Anyone may issue a GRANT that grants nothing. On tenants it would run with the owner's rights.
      AND (tag NOT IN ('GRANT', 'REVOKE', 'ALTER DEFAULT PRIVILEGES') OR pg_has_role(session_user, '{owner}', 'MEMBER'));
    temporaries := ARRAY(
      SELECT object_identity FROM pg_event_trigger_ddl_commands() WHERE object_identity ~ temporary
      UNION SELECT 'pg_temp.' || quote_ident(relname) FROM pg_event_trigger_ddl_commands()
        JOIN pg_index ON indexrelid = objid JOIN pg_class c ON c.oid = indrelid WHERE object_identity ~ temporary);
  END IF;

  IF objects IS NOT NULL AND _tenantry.noted('data_step') IS NOT NULL THEN
    RAISE 'a data step cannot change the schema; run % as an ordinary query, which queues it', tag
      USING ERRCODE = 'feature_not_supported';
  END IF;
  IF objects IS NOT NULL AND event = 'ddl_command_end' AND _tenantry.made_as_login() THEN
    RAISE '% would give the object to this login, which tenants do not have', tag
      USING ERRCODE = 'insufficient_privilege', HINT = 'Run RESET ROLE first.';
  END IF;
  PERFORM _tenantry.log(event, path, stack,
    jsonb_build_object('objects', objects, 'unchanged', unchanged, 'temporaryObjects', temporaries));
END $$;

CREATE OR REPLACE FUNCTION _tenantry.on_command() RETURNS event_trigger LANGUAGE plpgsql SECURITY DEFINER AS $$
BEGIN
  PERFORM _tenantry.note_command(pg_catalog.current_setting('search_path'), TG_EVENT, TG_TAG);
END $$;

-- Queues the statement that the transaction runs next, and keeps its writes out of the log.
CREATE OR REPLACE FUNCTION _tenantry.begin_data_step(statement text, path text) RETURNS bigint LANGUAGE plpgsql
SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  PERFORM set_config('tenantry.data_step', 'on', true);
  PERFORM _tenantry.log('data_step', path, '', jsonb_build_object('body', statement));
  RETURN currval('_tenantry.position');
END $$;

-- The proxy calls this behind a message that ran a block or called functions. A loop that met no row fires no trigger,
-- and nor does setval, so this may be all that the log hears of them.
CREATE OR REPLACE FUNCTION _tenantry.note_message(path text, query text, calls text, parameters text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  this_mark text := _tenantry.mark();
  began timestamptz := (SELECT max(message_at) FROM _tenantry.events WHERE mark = this_mark);
BEGIN
  IF this_mark IS NULL OR current_setting('transaction_read_only')::boolean THEN RETURN; END IF;
  IF began IS NULL AND calls <> '[]' AND NOT EXISTS (
    SELECT FROM pg_proc WHERE proname = ANY (ARRAY(SELECT jsonb_array_elements_text(calls::jsonb)::name))
      AND (proname = 'setval' OR oid >= 16384 AND provolatile = 'v' AND prolang > 13))
  THEN RETURN; END IF;
  PERFORM _tenantry.log('confirmed', path, '', jsonb_build_object('parameters', parameters::jsonb));
  UPDATE _tenantry.events SET message = query, message_at = coalesce(began, message_at)
  WHERE mark = this_mark AND kind = 'confirmed';
END $$;

CREATE OR REPLACE FUNCTION _tenantry.confirm_message(query text, calls text, parameters text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER AS $$
BEGIN
  PERFORM _tenantry.note_message(pg_catalog.current_setting('search_path'), query, calls, parameters);
END $$;

CREATE OR REPLACE FUNCTION _tenantry.note_anchor(path text) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF _tenantry.mark() IS NULL OR current_setting('transaction_read_only')::boolean THEN RETURN; END IF;
  PERFORM _tenantry.log('anchor', path, '', '{}');
END $$;

-- The same in the middle of a message: see proxy/engines/postgres/session/capture-anchors.ts.
CREATE OR REPLACE PROCEDURE _tenantry.anchor() LANGUAGE plpgsql SECURITY DEFINER AS $$
BEGIN
  PERFORM _tenantry.note_anchor(pg_catalog.current_setting('search_path'));
END $$;

REVOKE ALL ON ALL FUNCTIONS IN SCHEMA _tenantry FROM PUBLIC;
-- An admin may have taken on any role that it is a member of.
GRANT USAGE ON SCHEMA _tenantry TO PUBLIC;
GRANT EXECUTE ON FUNCTION _tenantry.confirm_message TO PUBLIC;
GRANT EXECUTE ON FUNCTION _tenantry.begin_data_step TO "{owner}";

DROP EVENT TRIGGER IF EXISTS _tenantry_start;
DROP EVENT TRIGGER IF EXISTS _tenantry_drop;
DROP EVENT TRIGGER IF EXISTS _tenantry_rewrite;
DROP EVENT TRIGGER IF EXISTS _tenantry_end;
CREATE EVENT TRIGGER _tenantry_start ON ddl_command_start EXECUTE FUNCTION _tenantry.on_command();
CREATE EVENT TRIGGER _tenantry_drop ON sql_drop EXECUTE FUNCTION _tenantry.on_command();
CREATE EVENT TRIGGER _tenantry_rewrite ON table_rewrite EXECUTE FUNCTION _tenantry.on_command();
CREATE EVENT TRIGGER _tenantry_end ON ddl_command_end EXECUTE FUNCTION _tenantry.on_command();

-- A table of format 1 has only one of its triggers.
UPDATE pg_trigger SET tgisinternal = false WHERE tgname IN ('_tenantry', '_tenantry_copy')
  AND tgrelid IN (SELECT oid FROM pg_class WHERE relpersistence <> 't');
SELECT _tenantry.watch(oid, relkind) FROM _tenantry.unwatched;
