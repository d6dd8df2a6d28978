CREATE TYPE mood AS ENUM ('glad', 'sad');
CREATE SEQUENCE tickets START 500 INCREMENT 5;
CREATE TABLE hens (id serial PRIMARY KEY, egg_id int NOT NULL, name public.citext, mood mood, site text DEFAULT 'acme.example');
CREATE TABLE eggs (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, hen_id int NOT NULL REFERENCES hens, shell bytea,
  twice int GENERATED ALWAYS AS (hen_id * 2) STORED);
CREATE TABLE trail (entry text);
CREATE TABLE schema_migrations (version text PRIMARY KEY);
CREATE VIEW glad AS SELECT id FROM hens WHERE mood = 'glad';
CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  -- It's written once for each hen.
  INSERT INTO trail VALUES ('hatched ' || NEW.id);
  RETURN NEW;
END $$;
CREATE TRIGGER noted AFTER INSERT ON hens FOR EACH ROW EXECUTE FUNCTION note();

INSERT INTO schema_migrations VALUES ('20240101');
INSERT INTO hens (egg_id, name, mood) VALUES (1, 'acme.hens', 'glad'), (2, E'two\n\\.\nlines é', 'sad'), (2, 'gone', NULL);
INSERT INTO eggs (hen_id, shell) VALUES (2, '\x00ff'), (1, NULL);
DELETE FROM hens WHERE name = 'gone';
ALTER TABLE hens ADD FOREIGN KEY (egg_id) REFERENCES eggs;
SELECT nextval('tickets'), nextval('tickets');
