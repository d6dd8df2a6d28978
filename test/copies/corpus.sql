-- What pg_dump, pg_restore or logical replication trip on. It follows ../tenants/every-kind.sql.

-- Functions that find their names by the caller's search path.
CREATE EXTENSION unaccent;
CREATE SCHEMA app;
SET search_path = app, public;
CREATE FUNCTION tidy(t text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN lower(unaccent(trim(t))); END';
CREATE FUNCTION slug(t text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS $$BEGIN RETURN replace(tidy(t), ' ', '-'); END$$;
CREATE FUNCTION short_slug(t text) RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT left(slug(t), 3)';
CREATE FUNCTION own_path(t text) RETURNS text IMMUTABLE LANGUAGE sql SET search_path = app, public AS 'SELECT slug(t)';
CREATE FUNCTION own_memory(t text) RETURNS text IMMUTABLE LANGUAGE sql SET work_mem = '1MB' AS 'SELECT app.own_path(t)';
CREATE DOMAIN title AS text CHECK (slug(VALUE) <> '');
CREATE TABLE posts (
  id serial PRIMARY KEY, title title CHECK (tidy(title) <> 'untitled'), aliases title[],
  short text GENERATED ALWAYS AS (short_slug(title)) STORED, EXCLUDE (slug(title) WITH =)
);
CREATE UNIQUE INDEX ON posts (slug(title)) WHERE tidy(title) <> 'draft';
CREATE STATISTICS post_slugs ON (slug(title)) FROM posts;
CREATE FUNCTION loud(post posts) RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN upper(slug(post.title)); END';
CREATE INDEX ON posts (loud(posts));
CREATE TABLE by_slug (title text) PARTITION BY LIST (slug(title));
CREATE TABLE by_slug_known PARTITION OF by_slug FOR VALUES IN ('cafe-1');
CREATE TABLE by_slug_other PARTITION OF by_slug DEFAULT;
CREATE MATERIALIZED VIEW slugs AS SELECT own_memory(title) AS slug FROM posts;
CREATE UNIQUE INDEX ON slugs (slug);
RESET search_path;
-- The same name in another schema must not be taken for it.
CREATE FUNCTION tidy(t text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN upper(unaccent(t)); END';
CREATE FUNCTION shout(t text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN tidy(t); END';
CREATE TABLE shouts (said text, heard text GENERATED ALWAYS AS (shout(said)) STORED, id serial PRIMARY KEY);
CREATE INDEX ON shouts (shout(said));

-- Operators that a dump cannot name.
CREATE SCHEMA extensions;
CREATE EXTENSION ltree SCHEMA extensions;
CREATE EXTENSION pg_trgm SCHEMA extensions;
CREATE EXTENSION pgcrypto;
SET search_path = public, extensions;
CREATE TABLE labels (id serial PRIMARY KEY, path ltree, tags hstore, a citext, b citext, salt bytea DEFAULT gen_random_bytes(4));
CREATE INDEX ON labels USING gin ((a::text) gin_trgm_ops);
CREATE TRIGGER trace AFTER UPDATE ON labels FOR EACH ROW
  WHEN (OLD.path IS DISTINCT FROM NEW.path OR OLD.tags IS DISTINCT FROM NEW.tags) EXECUTE FUNCTION trace();
CREATE VIEW differing AS SELECT nullif(a, b) FROM labels;
RESET search_path;

-- Rows that passed their checks once, and would not now.
CREATE DOMAIN future AS timestamptz CHECK (VALUE > now());
CREATE TABLE passes (id serial PRIMARY KEY, ends timestamptz CHECK (ends > now()), renews future);
CREATE UNLOGGED TABLE brief_passes (ends timestamptz CHECK (ends > now()));
CREATE TABLE signed (id serial PRIMARY KEY, who text CHECK (who = current_setting('app.who')));
CREATE TABLE z_rates (code int PRIMARY KEY, rate int);
CREATE FUNCTION rate_of(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT rate FROM z_rates WHERE code = $1';
CREATE TABLE a_orders (code int PRIMARY KEY CHECK (rate_of(code) IS NOT NULL), rate int GENERATED ALWAYS AS (rate_of(code)) STORED);
CREATE TABLE seats (room int PRIMARY KEY);
CREATE FUNCTION is_free(wanted int) RETURNS bool RETURN NOT EXISTS (SELECT FROM seats WHERE room = wanted);
ALTER TABLE seats ADD CHECK (is_free(room));
CREATE TABLE legacy (n int, parent int);
CREATE FUNCTION add_legacy() RETURNS void LANGUAGE plpgsql SECURITY DEFINER AS $$BEGIN
  ALTER TABLE legacy DROP CONSTRAINT positive, DROP CONSTRAINT known;
  INSERT INTO legacy VALUES (-1, 404);
  ALTER TABLE legacy ADD CONSTRAINT positive CHECK (n > 0) NOT VALID, ADD CONSTRAINT known FOREIGN KEY (parent) REFERENCES parent NOT VALID;
END$$;
ALTER TABLE legacy ADD CONSTRAINT positive CHECK (n > 0) NOT VALID, ADD CONSTRAINT known FOREIGN KEY (parent) REFERENCES parent NOT VALID;

-- A valid foreign key with orphans, and keys that go round.
CREATE TABLE folders (id int PRIMARY KEY, cover int);
CREATE TABLE files (id int PRIMARY KEY, folder int CONSTRAINT "in; folder" REFERENCES folders ON DELETE CASCADE);
ALTER TABLE folders ADD FOREIGN KEY (cover) REFERENCES files DEFERRABLE INITIALLY DEFERRED;
COMMENT ON CONSTRAINT "in; folder" ON files IS 'kept';
CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
CREATE TRIGGER keep BEFORE DELETE ON files FOR EACH ROW EXECUTE FUNCTION keep();

-- Row-level security that binds the owner too.
CREATE TABLE secrets (id int PRIMARY KEY, who text, folder int REFERENCES z_rates);
ALTER TABLE secrets ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY own ON secrets USING (who = current_setting('app.who'));

-- Materialized views: one that reads a later one through a function, and one that depends on a setting of the database.
CREATE MATERIALIZED VIEW z_total AS SELECT count(*) AS n FROM z_rates;
CREATE FUNCTION total() RETURNS bigint LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT n FROM public.z_total); END';
CREATE MATERIALIZED VIEW a_total AS SELECT total();
CREATE MATERIALIZED VIEW local_noon AS SELECT to_char(to_timestamp(43200), 'HH24') AS hour;
CREATE MATERIALIZED VIEW grouped AS SELECT code, rate FROM z_rates GROUP BY code;
CREATE FUNCTION refresh_all() RETURNS void LANGUAGE plpgsql SECURITY DEFINER AS $$BEGIN
  REFRESH MATERIALIZED VIEW z_total; REFRESH MATERIALIZED VIEW a_total; REFRESH MATERIALIZED VIEW local_noon;
  REFRESH MATERIALIZED VIEW grouped; REFRESH MATERIALIZED VIEW app.slugs;
END$$;

-- Partitions: nested, with keys both ways, in another column order, and by the hash of an enum.
CREATE TABLE events (id int, day date, part int REFERENCES parts DEFERRABLE, PRIMARY KEY (id, day)) PARTITION BY RANGE (day);
CREATE TABLE events_old (part int, day date NOT NULL, id int NOT NULL) PARTITION BY HASH (id);
CREATE TABLE events_old_0 PARTITION OF events_old FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE events_old_1 PARTITION OF events_old FOR VALUES WITH (MODULUS 2, REMAINDER 1);
ALTER TABLE events ATTACH PARTITION events_old FOR VALUES FROM (MINVALUE) TO ('2030-01-01');
CREATE INDEX ON events (day);
CREATE TYPE letter AS ENUM ('a', 'b', 'c', 'd', 'e', 'f');
CREATE TABLE lettered (letter letter, n int) PARTITION BY HASH (letter);
CREATE TABLE lettered_0 PARTITION OF lettered FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE lettered_1 PARTITION OF lettered FOR VALUES WITH (MODULUS 2, REMAINDER 1);

-- Names and values that look like a dump's own words, and rarer kinds of object.
CREATE SCHEMA "DATA";
CREATE TABLE "DATA"."two
lines" ("a (b)" text, "c
\." xml, relation regclass, numbers float8[], span int4multirange, words tsvector, bits varbit);
CREATE COLLATION bytewise (locale = 'C');
CREATE TYPE span AS RANGE (subtype = text, collation = bytewise);
CREATE AGGREGATE product(int) (sfunc = int4mul, stype = int, initcond = 1);
CREATE TEXT SEARCH CONFIGURATION plain (COPY = simple);
ALTER TEXT SEARCH CONFIGURATION plain ALTER MAPPING FOR word WITH unaccent, simple;
CREATE INDEX ON shouts USING gin (to_tsvector('plain', said));
CREATE PROCEDURE commits() LANGUAGE plpgsql AS 'BEGIN COMMIT; END';
CREATE TABLE ruled (n int) WITH (fillfactor = 50);
CREATE RULE traced AS ON INSERT TO ruled DO ALSO INSERT INTO trail VALUES ('rule');
CREATE TABLE unanalyzable (n int);
CREATE STATISTICS inverse ON (1 / n) FROM unanalyzable;
