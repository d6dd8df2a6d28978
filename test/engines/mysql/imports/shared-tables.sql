SET sql_mode = 'NO_AUTO_VALUE_ON_ZERO', foreign_key_checks = 0;
CREATE TABLE orgs (id varchar(20) COLLATE utf8mb4_0900_bin PRIMARY KEY, name text);
CREATE TABLE countries (code char(2) PRIMARY KEY, name varchar(20)) ENGINE = MyISAM;
CREATE TABLE users (
  id int AUTO_INCREMENT PRIMARY KEY, org_id varchar(20) COLLATE utf8mb4_0900_bin, last_order bigint unsigned,
  `Odd ``name``?` text, western varchar(9) CHARSET latin1, raw blob, bits bit(9), small float, ratio double, money decimal(40, 20),
  seen timestamp(6) NULL, born date, doc json, spot point, mood enum('2', '1'),
  FOREIGN KEY (org_id) REFERENCES orgs (id), FOREIGN KEY (last_order) REFERENCES orders (id)
);
CREATE TABLE orders (
  id bigint unsigned AUTO_INCREMENT PRIMARY KEY, user_id int, net int CHECK (net > 0), gross int AS (net * 2) STORED,
  FOREIGN KEY (user_id) REFERENCES users (id)
);
CREATE TABLE items (order_id bigint unsigned, n int, FOREIGN KEY (order_id) REFERENCES orders (id));
CREATE TABLE notes (
  id int PRIMARY KEY, order_id bigint unsigned, reply_to int,
  FOREIGN KEY (order_id) REFERENCES orders (id), FOREIGN KEY (reply_to) REFERENCES notes (id)
);
CREATE TABLE follows (
  a int, b int, PRIMARY KEY (a, b), FOREIGN KEY (a) REFERENCES users (id), FOREIGN KEY (b) REFERENCES users (id)
);
CREATE TABLE knex_migrations (id int AUTO_INCREMENT PRIMARY KEY, name varchar(99));

INSERT INTO knex_migrations (name) VALUES ('it''s');
INSERT INTO orgs VALUES ('acme', 'A'), ('Acme', 'B'), ('it''s\\', 'C');
INSERT INTO countries VALUES ('fr', 'France'), ('jp', '日本');
INSERT INTO users VALUES (0, 'acme', 1, 'tab\t\r\n; \\ '' \0 ? 😀', 'é', x'00ff5c27', 257, 1.2345678, 0.1e0 + 0.2e0,
  12345678901234567890.00000000000000000001, '2020-03-29 01:30:00.000001', '0000-00-00',
  json_object('n', 12345678901234567890.5), point(1, 2), '1');
INSERT INTO users (id, org_id) VALUES (2, 'acme'), (3, 'Acme'), (5, NULL), (6, 'it''s\\');
INSERT INTO orders (user_id, net) VALUES (0, 10), (2, 20), (3, 30), (5, 40), (NULL, 50);
INSERT INTO items VALUES (1, 1), (1, 1), (3, 1), (4, 1);
INSERT INTO notes VALUES (3, NULL, 2), (2, NULL, 1), (1, 1, NULL), (4, 3, NULL), (5, NULL, 5);
INSERT INTO follows VALUES (0, 2), (0, 3);

CREATE TRIGGER z_first BEFORE INSERT ON items FOR EACH ROW BEGIN SET NEW.n = NEW.n + 1; SET NEW.n = NEW.n + 1; END;
CREATE TRIGGER a_second BEFORE INSERT ON items FOR EACH ROW SET NEW.n = NEW.n * 10;
CREATE FUNCTION twice(n int) RETURNS int DETERMINISTIC RETURN n * 2;
CREATE VIEW z_revenue AS SELECT twice(sum(net)) AS total FROM orders;
CREATE VIEW a_report AS SELECT total FROM z_revenue;
SET sql_mode = 'ANSI_QUOTES,PIPES_AS_CONCAT';
CREATE PROCEDURE greet() BEGIN SELECT 'a;' || "name" AS said FROM "orgs" ORDER BY 1 LIMIT 1; END;
