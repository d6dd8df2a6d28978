-- One of each kind of object that replication does not carry by itself, or trips over.
CREATE SEQUENCE standalone; CREATE SEQUENCE descending INCREMENT -1; CREATE SEQUENCE unused START 7;
CREATE TYPE mood AS ENUM ('sad', 'glad');
CREATE TABLE keyless (n int, document json, documents json[], place point, mood mood);
CREATE TABLE keyless_generated (n int, twice int GENERATED ALWAYS AS (n * 2) STORED);
CREATE TABLE "Odd ""name""" (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, twice int GENERATED ALWAYS AS (id * 2) STORED);
CREATE UNLOGGED TABLE cache (key text PRIMARY KEY, value bytea);
CREATE TABLE parts (id int PRIMARY KEY) PARTITION BY RANGE (id);
CREATE TABLE parts_low PARTITION OF parts FOR VALUES FROM (0) TO (10);
CREATE TABLE parts_high PARTITION OF parts DEFAULT;
CREATE MATERIALIZED VIEW part_count AS SELECT count(*)::int FROM parts;
CREATE FUNCTION recount() RETURNS void LANGUAGE plpgsql SECURITY DEFINER AS 'BEGIN REFRESH MATERIALIZED VIEW part_count; END';
CREATE TABLE trail (note text);
CREATE FUNCTION trace() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN INSERT INTO public.trail VALUES (TG_TABLE_NAME); RETURN NULL; END$$;
CREATE TRIGGER trace AFTER INSERT ON "Odd ""name""" FOR EACH ROW EXECUTE FUNCTION trace();
ALTER TABLE "Odd ""name""" ENABLE ALWAYS TRIGGER trace;
CREATE TRIGGER trace AFTER INSERT ON cache FOR EACH ROW EXECUTE FUNCTION trace();
CREATE FUNCTION is_superuser() RETURNS bool LANGUAGE sql AS 'SELECT bool_or(rolsuper) FROM pg_roles WHERE rolname IN (current_user, session_user)';
CREATE FUNCTION harmless() RETURNS bool LANGUAGE plpgsql AS 'BEGIN RETURN NOT is_superuser(); END';
CREATE TABLE guarded (id int PRIMARY KEY CHECK (harmless()));
ALTER TABLE guarded ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY clients ON guarded USING (current_user ~ '^td_');

CREATE EXTENSION citext; CREATE EXTENSION hstore; CREATE EXTENSION btree_gist;
CREATE SCHEMA "Other";
CREATE DOMAIN "Other".positive AS int CHECK (VALUE > 0);
CREATE TYPE "Other".pair AS (label citext, detail json);
CREATE TABLE "Other".values (
  gone int, n "Other".positive, pair "Other".pair, tags hstore, area box, ratio float8, span interval, cost money,
  moment timestamptz, long text, nothing json
);
ALTER TABLE "Other".values DROP gone, ALTER long SET STORAGE EXTERNAL;
CREATE TABLE ranked (place int PRIMARY KEY DEFERRABLE, during int4range, EXCLUDE USING gist (place WITH =, during WITH &&) DEFERRABLE);
CREATE TABLE indexed (code text NOT NULL UNIQUE, n int);
ALTER TABLE indexed REPLICA IDENTITY USING INDEX indexed_code_key;
CREATE TABLE unidentified (id int PRIMARY KEY, n int);
ALTER TABLE unidentified REPLICA IDENTITY NOTHING;
CREATE TABLE parent (id int PRIMARY KEY, long text, n int);
ALTER TABLE parent ALTER long SET STORAGE EXTERNAL;
CREATE TABLE heir (extra int) INHERITS (parent);
CREATE TABLE dependent (id int REFERENCES parent ON DELETE CASCADE);
CREATE UNLOGGED TABLE visits (id serial PRIMARY KEY, parent int REFERENCES parent ON DELETE SET NULL);
CREATE TABLE emptied (id serial PRIMARY KEY);
CREATE TABLE no_columns ();
CREATE MATERIALIZED VIEW unfilled AS SELECT 1 AS one WITH NO DATA;
CREATE VIEW heirs AS SELECT id FROM heir;
COMMENT ON VIEW heirs IS 'kept';
