-- A schema as a list of small parts, without object ids, so that two databases can be compared.
-- `definition` is the SQL that makes a part where one statement can, and `removal` the SQL that takes it away.
WITH extension_members AS (
  SELECT classid, objid FROM pg_depend WHERE deptype = 'e'
), schemas AS (
  SELECT oid, quote_ident(nspname) AS name, nspacl, nspowner FROM pg_namespace
  WHERE nspname !~ '^pg_' AND nspname NOT IN ('information_schema', '_tenantry', '_tenantry_extensions')
), relations AS (
  SELECT c.*, c.oid::regclass::text AS name, CASE relkind WHEN 'v' THEN 'view' WHEN 'm' THEN 'materialized view'
    WHEN 'S' THEN 'sequence' WHEN 'c' THEN 'type' WHEN 'f' THEN 'foreign table' ELSE 'table' END AS kind
  FROM pg_class c
  WHERE relnamespace IN (SELECT oid FROM schemas) AND relkind NOT IN ('i', 'I')
    AND (c.tableoid, c.oid) NOT IN (SELECT * FROM extension_members)
    AND ('pg_type'::regclass, reltype) NOT IN (SELECT * FROM extension_members)
), columns AS (
  SELECT a.*, r.kind, r.relkind, r.name AS relation, r.name || '.' || quote_ident(attname) AS name,
    format('ALTER TABLE %s ALTER COLUMN %I ', r.name, attname) AS altering,
    pg_get_expr(adbin, adrelid, true) AS expression
  FROM relations r JOIN pg_attribute a ON attrelid = r.oid AND attnum > 0 AND NOT attisdropped
  LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
  WHERE relkind <> 'S'
), routines AS (
  SELECT p.*, p.oid::regprocedure::text AS name FROM pg_proc p
  WHERE pronamespace IN (SELECT oid FROM schemas) AND (p.tableoid, p.oid) NOT IN (SELECT * FROM extension_members)
), types AS (
  SELECT t.*, t.oid::regtype::text AS name FROM pg_type t
  WHERE typnamespace IN (SELECT oid FROM schemas) AND typtype IN ('e', 'd', 'r')
    AND (t.tableoid, t.oid) NOT IN (SELECT * FROM extension_members)
), privileges AS (
  SELECT target, columns, privilege_type, is_grantable,
    CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS grantee
  FROM (
    SELECT 'SCHEMA ' || name, '', nspacl, nspowner FROM schemas
    UNION ALL SELECT CASE relkind WHEN 'S' THEN 'SEQUENCE ' ELSE 'TABLE ' END || name, '', relacl, relowner FROM relations
    UNION ALL SELECT 'TABLE ' || relation, format(' (%I)', attname), attacl, NULL FROM columns
    UNION ALL SELECT 'ROUTINE ' || name, '', coalesce(proacl, acldefault('f', proowner)), proowner FROM routines
  ) granted (target, columns, acl, owner), aclexplode(acl)
  WHERE grantee IS DISTINCT FROM owner
)
SELECT 'schema' AS kind, name, 'CREATE SCHEMA ' || name AS definition, 'DROP SCHEMA ' || name AS removal FROM schemas
UNION ALL
SELECT 'extension', quote_ident(extname), format('CREATE EXTENSION %I SCHEMA %s', extname, extnamespace::regnamespace),
  format('DROP EXTENSION %I', extname)
FROM pg_extension WHERE extname <> 'plpgsql'
UNION ALL
SELECT 'type', name, CASE typtype
    WHEN 'e' THEN format('CREATE TYPE %s AS ENUM (%s)', name,
      (SELECT string_agg(quote_literal(enumlabel), ', ' ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = t.oid))
    WHEN 'd' THEN concat_ws(' ', 'CREATE DOMAIN', name, format_type(typbasetype, typtypmod),
      'DEFAULT ' || pg_get_expr(typdefaultbin, 0, true), CASE WHEN typnotnull THEN 'NOT NULL' END)
    ELSE format('CREATE TYPE %s AS RANGE (subtype = %s)', name,
      (SELECT rngsubtype::regtype FROM pg_range WHERE rngtypid = t.oid)) END,
  'DROP TYPE ' || name
FROM types t
UNION ALL
SELECT kind, name, CASE relkind
    WHEN 'v' THEN format('CREATE OR REPLACE VIEW %s AS %s', name, pg_get_viewdef(oid, true))
    WHEN 'm' THEN format('CREATE MATERIALIZED VIEW %s AS %s', name, pg_get_viewdef(oid, true))
    WHEN 'S' THEN (
      SELECT format('ALTER SEQUENCE %s AS %s INCREMENT %s MINVALUE %s MAXVALUE %s START %s CACHE %s %sCYCLE', name,
        seqtypid::regtype, seqincrement, seqmin, seqmax, seqstart, seqcache, CASE WHEN NOT seqcycle THEN 'NO ' END)
      FROM pg_sequence WHERE seqrelid = r.oid)
    ELSE concat_ws(' ', kind, 'partitioned by ' || pg_get_partkeydef(oid)) END,
  format('DROP %s %s', kind, name)
FROM relations r
UNION ALL
SELECT 'column', name, concat_ws(' ', format_type(atttypid, atttypmod),
    (SELECT 'COLLATE ' || attcollation::regcollation FROM pg_type WHERE oid = atttypid AND typcollation <> attcollation)),
  CASE relkind WHEN 'c' THEN format('ALTER TYPE %s DROP ATTRIBUTE %I', relation, attname)
    ELSE format('ALTER TABLE %s DROP COLUMN %I', relation, attname) END
FROM columns WHERE relkind NOT IN ('v', 'm')
UNION ALL
SELECT 'default of', name, altering || 'SET DEFAULT ' || expression, altering || 'DROP DEFAULT'
FROM columns WHERE expression IS NOT NULL AND attgenerated = ''
UNION ALL
SELECT 'expression of', name, altering || format('SET EXPRESSION AS (%s)', expression), altering || 'DROP EXPRESSION'
FROM columns WHERE attgenerated <> ''
UNION ALL
SELECT 'not null on', name, altering || 'SET NOT NULL', altering || 'DROP NOT NULL' FROM columns WHERE attnotnull
UNION ALL
SELECT 'identity of', name, altering || 'SET GENERATED ' || CASE attidentity WHEN 'a' THEN 'ALWAYS' ELSE 'BY DEFAULT' END,
  altering || 'DROP IDENTITY'
FROM columns WHERE attidentity <> ''
UNION ALL
SELECT 'parent of', format('%s (%s)', name, parent),
  CASE WHEN relispartition
    THEN format('ALTER TABLE %s ATTACH PARTITION %s %s', parent, name, pg_get_expr(relpartbound, oid))
    ELSE format('ALTER TABLE %s INHERIT %s', name, parent) END,
  CASE WHEN relispartition THEN format('ALTER TABLE %s DETACH PARTITION %s', parent, name)
    ELSE format('ALTER TABLE %s NO INHERIT %s', name, parent) END
FROM relations JOIN pg_inherits ON inhrelid = oid, LATERAL (SELECT inhparent::regclass AS parent) named
UNION ALL
SELECT property, name, format('ALTER TABLE %s %s', name, setting), format('ALTER TABLE %s %s', name, unsetting)
FROM relations, LATERAL (
  SELECT 'row security on', 'ENABLE ROW LEVEL SECURITY', 'DISABLE ROW LEVEL SECURITY' WHERE relrowsecurity
  UNION ALL SELECT 'forced row security on', 'FORCE ROW LEVEL SECURITY', 'NO FORCE ROW LEVEL SECURITY'
    WHERE relforcerowsecurity
  UNION ALL SELECT 'unlogged storage of', 'SET UNLOGGED', 'SET LOGGED' WHERE relpersistence = 'u' AND relkind = 'r'
  UNION ALL SELECT format('option %s of', option_name), format('SET (%s = %L)', option_name, option_value),
    format('RESET (%s)', option_name) FROM pg_options_to_table(reloptions)
) properties (property, setting, unsetting)
UNION ALL
SELECT 'constraint', format('%I on %s', conname, owner.name),
  format('ALTER %s %s ADD CONSTRAINT %I %s', owner.kind, owner.name, conname, pg_get_constraintdef(c.oid, true)),
  format('ALTER %s %s DROP CONSTRAINT %I', owner.kind, owner.name, conname)
FROM pg_constraint c JOIN (
  SELECT oid, 'TABLE', name FROM relations UNION ALL SELECT oid, 'DOMAIN', name FROM types
) owner (oid, kind, name) ON owner.oid = greatest(conrelid, contypid)
WHERE contype NOT IN ('n', 't') AND conparentid = 0 AND conislocal
UNION ALL
SELECT CASE WHEN indisvalid OR relkind = 'p' THEN 'index' ELSE 'invalid index' END, indexrelid::regclass::text,
  pg_get_indexdef(indexrelid, 0, true), 'DROP INDEX ' || indexrelid::regclass
FROM pg_index JOIN relations r ON r.oid = indrelid
WHERE indexrelid NOT IN (SELECT conindid FROM pg_constraint WHERE contype IN ('p', 'u', 'x'))
UNION ALL
SELECT 'routine', name, CASE prokind
    WHEN 'a' THEN (SELECT format('aggregate of %s, %s, %s', aggtransfn, aggfinalfn, agginitval)
      FROM pg_aggregate WHERE aggfnoid = r.oid)
    ELSE pg_get_functiondef(oid) END,
  'DROP ROUTINE ' || name
FROM routines r
UNION ALL
SELECT part.kind, format('%I on %s', tgname, name), part.definition, part.removal
FROM pg_trigger t JOIN relations r ON r.oid = tgrelid, LATERAL (
  SELECT 'trigger', pg_get_triggerdef(t.oid, true), format('DROP TRIGGER %I ON %s', tgname, name)
  UNION ALL SELECT 'state of trigger', format('ALTER TABLE %s %s TRIGGER %I', name,
      CASE tgenabled WHEN 'D' THEN 'DISABLE' WHEN 'R' THEN 'ENABLE REPLICA' ELSE 'ENABLE ALWAYS' END, tgname),
    format('ALTER TABLE %s ENABLE TRIGGER %I', name, tgname) WHERE tgenabled <> 'O'
) part (kind, definition, removal)
WHERE NOT tgisinternal AND tgparentid = 0
UNION ALL
SELECT 'rule', format('%I on %s', rulename, name), pg_get_ruledef(w.oid, true), format('DROP RULE %I ON %s', rulename, name)
FROM pg_rewrite w JOIN relations r ON r.oid = ev_class WHERE rulename <> '_RETURN'
UNION ALL
SELECT 'policy', format('%I on %s', polname, name),
  concat_ws(' ', format('CREATE POLICY %I ON %s', polname, name), CASE WHEN NOT polpermissive THEN 'AS RESTRICTIVE' END,
    'FOR ' || CASE polcmd WHEN 'r' THEN 'SELECT' WHEN 'a' THEN 'INSERT' WHEN 'w' THEN 'UPDATE' WHEN 'd' THEN 'DELETE' END,
    'TO ' || (SELECT string_agg(role::regrole::text, ', ' ORDER BY role::regrole::text) FROM unnest(polroles) role WHERE role <> 0),
    'USING (' || pg_get_expr(polqual, polrelid, true) || ')',
    'WITH CHECK (' || pg_get_expr(polwithcheck, polrelid, true) || ')'),
  format('DROP POLICY %I ON %s', polname, name)
FROM pg_policy JOIN relations r ON r.oid = polrelid
UNION ALL
SELECT 'statistics', name, pg_get_statisticsobjdef(oid), 'DROP STATISTICS ' || name
FROM pg_statistic_ext, format('%s.%I', stxnamespace::regnamespace, stxname) name
WHERE stxrelid IN (SELECT oid FROM relations)
UNION ALL
SELECT type, identity, type, format('DROP %s %s', type, identity)
FROM (
  SELECT tableoid, oid FROM pg_collation UNION ALL SELECT tableoid, oid FROM pg_operator
  UNION ALL SELECT tableoid, oid FROM pg_cast UNION ALL SELECT tableoid, oid FROM pg_ts_config
  UNION ALL SELECT tableoid, oid FROM pg_ts_dict
) others, pg_identify_object(tableoid, oid, 0)
WHERE oid >= 16384 AND (tableoid, oid) NOT IN (SELECT * FROM extension_members)
UNION ALL
SELECT 'comment on', target, format('COMMENT ON %s IS %L', target, description), format('COMMENT ON %s IS NULL', target)
FROM pg_description, pg_identify_object(classoid, objoid, objsubid),
  concat(regexp_replace(type, '^.* (column|constraint)$', '\1'), ' ', identity) target
WHERE objoid >= 16384 AND classoid NOT IN ('pg_extension'::regclass, 'pg_largeobject'::regclass, 'pg_namespace'::regclass)
  AND (classoid, objoid) NOT IN (SELECT * FROM extension_members) AND identity !~ '(^| )pg_temp'
UNION ALL
SELECT 'comment on', 'schema ' || name, format('COMMENT ON SCHEMA %s IS %L', name, description),
  format('COMMENT ON SCHEMA %s IS NULL', name)
FROM schemas JOIN pg_description ON objoid = oid AND classoid = 'pg_namespace'::regclass
WHERE description <> 'standard public schema'
UNION ALL
SELECT 'privileges of', format('%s on %s', grantee, target),
  format('GRANT %s ON %s TO %s%s', string_agg(privilege_type || columns, ', ' ORDER BY privilege_type, columns), target,
    grantee, CASE WHEN bool_or(is_grantable) THEN ' WITH GRANT OPTION' END),
  format('REVOKE ALL ON %s FROM %s', target, grantee)
FROM privileges GROUP BY target, grantee
