CREATE SCHEMA billing;
CREATE TABLE orgs (id text PRIMARY KEY, name text);
CREATE TABLE countries (code text PRIMARY KEY, name text);
CREATE TABLE users (
  id serial PRIMARY KEY, org_id text REFERENCES orgs, country text REFERENCES countries, last_order bigint,
  "Odd ""name""" text, flags bool[], raw bytea, ratio float8, span interval, seen timestamptz, doc json
);
CREATE TABLE orders (
  id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, user_id int REFERENCES users,
  net int CHECK (net > 0), gross int GENERATED ALWAYS AS (net * 2) STORED
);
ALTER TABLE users ADD FOREIGN KEY (last_order) REFERENCES orders;
CREATE TABLE billing.lines (order_id bigint REFERENCES orders, n int) PARTITION BY RANGE (n);
CREATE TABLE billing.lines_low PARTITION OF billing.lines FOR VALUES FROM (0) TO (2);
CREATE TABLE billing.lines_high PARTITION OF billing.lines DEFAULT;
CREATE TABLE notes (id int PRIMARY KEY, order_id bigint REFERENCES orders, reply_to int REFERENCES notes);
CREATE TABLE follows (a int REFERENCES users, b int REFERENCES users, PRIMARY KEY (a, b));
CREATE SEQUENCE countdown INCREMENT -1;

INSERT INTO orgs VALUES ('acme', 'A'), ('Acme', 'B'), ('42', 'C'), ('admin', 'D'), (E'it''s\t\\', 'E');
INSERT INTO countries VALUES ('fr', 'France'), ('jp', '日本');
INSERT INTO users (org_id, country, "Odd ""name""", flags, raw, ratio, span, seen, doc) VALUES
  ('acme', 'fr', E'tab\tline\n\\.\n\\N é', '{t,NULL}', '\x00ff0a', 0.1::float8 + 0.2, '-1 day 2 sec', 'infinity', '{"n":  1e400}');
INSERT INTO users (org_id) VALUES ('acme'), ('Acme'), ('42'), (NULL), (E'it''s\t\\');
INSERT INTO orders (user_id, net) VALUES (1, 10), (2, 20), (3, 30), (5, 40), (NULL, 50);
UPDATE users SET last_order = id WHERE id <= 3;
INSERT INTO billing.lines VALUES (1, 1), (1, 2), (3, 1), (4, 1);
INSERT INTO notes VALUES (3, NULL, 2), (2, NULL, 1), (1, 1, NULL), (4, 3, NULL), (5, NULL, 5);
INSERT INTO follows VALUES (1, 2), (1, 3);
SELECT setval('countdown', -7), setval('users_id_seq', 1);

CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'the trigger fired'; END $$;
CREATE TRIGGER refuse BEFORE INSERT ON billing.lines FOR EACH ROW EXECUTE FUNCTION refuse();
ALTER TABLE follows ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY readable ON follows FOR SELECT USING (true);
CREATE MATERIALIZED VIEW revenue AS SELECT sum(net)::int AS total FROM orders;
COMMENT ON TABLE users IS 'People; all of them';
