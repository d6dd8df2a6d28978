-- Awkward schemas with rows. Every way of copying a database must give all of it back.
SET sql_mode = 'NO_AUTO_VALUE_ON_ZERO,ALLOW_INVALID_DATES', time_zone = '+05:30';

CREATE TABLE generated_and_invisible (
  id int PRIMARY KEY,
  hidden varchar(10) INVISIBLE DEFAULT 'unseen',
  doubled int AS (id * 2) STORED,
  smiling varchar(30) AS (concat(id, '😀é''\\')) VIRTUAL,
  made char(36) DEFAULT (uuid()),
  touched timestamp(6) DEFAULT current_timestamp(6) ON UPDATE current_timestamp(6),
  KEY (smiling),
  KEY by_expression ((id + 1)) INVISIBLE,
  CONSTRAINT no_frown CHECK (hidden <> '🙁')
);
INSERT INTO generated_and_invisible (id, hidden) VALUES (1, 'secret'), (2, NULL);
CREATE TABLE only_generated (one int AS (1));
INSERT INTO only_generated VALUES (), ();

CREATE TABLE hens (id int PRIMARY KEY, egg int);
CREATE TABLE eggs (id int PRIMARY KEY, hen int, mother int,
  CONSTRAINT laid_by FOREIGN KEY (hen) REFERENCES hens (id) ON DELETE CASCADE, FOREIGN KEY (mother) REFERENCES eggs (id));
ALTER TABLE hens ADD FOREIGN KEY (egg) REFERENCES eggs (id);
INSERT INTO hens VALUES (1, NULL), (2, NULL);
INSERT INTO eggs VALUES (2, 1, NULL), (1, 1, 2), (3, 2, NULL);
UPDATE hens SET egg = 1 WHERE id = 1;

CREATE TABLE counted (id bigint unsigned AUTO_INCREMENT PRIMARY KEY, note varchar(40)) COMMENT ') ENGINE=x AUTO_INCREMENT=1';
INSERT INTO counted VALUES (0, 'zero'), (1, 'one'), (9007199254740993, 'gone');
DELETE FROM counted WHERE note = 'gone';

CREATE TABLE numbers (f float, fixed float(7, 3), d double, n decimal(65, 30), big bigint, huge bigint unsigned,
  padded int(6) zerofill, bits bit(64), flag bit(1));
INSERT INTO numbers VALUES
  (1.2345678, 1.234, 0.1e0 + 0.2e0, 12345678901234567890123456789012345.123456789012345678901234567890,
    -9223372036854775808, 18446744073709551615, 42, x'ff275c00ffffff1a', 1),
  (3.402823466e38, -9999.999, -1.7976931348623157e308, -0.000000000000000000000000000001, 0, 0, 0, 0, 0),
  (1.17549435e-38, 0, 5e-324, 0, NULL, NULL, NULL, NULL, NULL),
  (16777217, NULL, -0.00012345678901234567e0, NULL, 1, 1, 1, 1, NULL),
  (16777217, NULL, -0.00012345678901234567e0, NULL, 1, 1, 1, 1, NULL);

CREATE TABLE times (d date, dt datetime(6) NOT NULL DEFAULT '0000-00-00 00:00:00',
  ts timestamp(3) NULL DEFAULT '2020-03-29 01:30:00', t time(2), y year);
INSERT INTO times VALUES ('0000-00-00', DEFAULT, '0000-00-00 00:00:00', '-838:59:59', '0000'),
  ('2021-02-30', '2020-00-15 10:00:00.000001', '2038-01-19 08:44:07.999', '00:00:00.01', 2155), (NULL, DEFAULT, DEFAULT, NULL, 2000);

CREATE TABLE texts (id int PRIMARY KEY, plain varchar(60) DEFAULT '😀', western varchar(9) CHARSET latin1 DEFAULT 'é',
  japanese varchar(9) CHARSET sjis, wide text CHARSET utf16, chinese tinytext CHARSET gbk, bytes varbinary(9) DEFAULT x'ff00fe',
  filled binary(4), lump blob, FULLTEXT (plain));
INSERT INTO texts VALUES
  (1, 'it''s \\ \0 \Z \r\n "😀" ?; -- /* `', x'81e9', '表ソ', '😀é', x'bf5c', x'005c27ff', x'27', x'00ff5c275c5c1a0a'),
  (2, 'NULL', '', ' ', '', '', '', '', ''), (3, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL);

CREATE TABLE labels (mood enum('', '2', '1', '😀', '🙁', 'it''s?') DEFAULT '🙁', tags set('a', '😀', 'c?'),
  accented enum('é', '?') CHARSET latin1);
INSERT INTO labels VALUES ('', 'a,😀', 'é'), ('1', '', '?'), ('not listed', NULL, NULL), ('😀', 7, 1), ('it''s?', 'c?', 2);

CREATE TABLE documents (id int PRIMARY KEY, body json, KEY ((cast(body->'$.tags' AS unsigned ARRAY))));
INSERT INTO documents VALUES (1, 'null'), (2, NULL), (3, '"😀 \\" \\u0000 '' 1.50"'),
  (4, '{"tags": [1, 2], "big": 18446744073709551615, "": {}, "one": 1.0}'),
  (5, json_object('a"b\\.é', json_array(1, 0.9999999999999999e0, json_array(0.9824306331411289e0, 1.50)), 'tiny', 5e-324,
    'money', 12345678901234567890.123456789)),
  (6, cast(0.9999999999999999e0 AS json));

CREATE TABLE places (spot point NOT NULL SRID 4326, area geometry, many geomcollection, SPATIAL KEY (spot));
INSERT INTO places VALUES (st_geomfromtext('POINT(51.4778 -0.0015)', 4326), st_geomfromtext('POLYGON((0 0,1 0,1 1,0 0))'),
  st_geomfromtext('GEOMETRYCOLLECTION(POINT(1 1))'));

CREATE TABLE `odd ``name``, é'\?$&` (`select` int, `a,b ``c`` 名` text, `$1` int) CHARSET latin1;
INSERT INTO `odd ``name``, é'\?$&` VALUES (1, 'é', 2);
CREATE TABLE as_found (id int);
CREATE TABLE exchanged (id int);

CREATE TABLE parted (id int, day date, PRIMARY KEY (id, day)) PARTITION BY RANGE (year(day)) SUBPARTITION BY HASH (id) SUBPARTITIONS 2
  (PARTITION early VALUES LESS THAN (2000), PARTITION late VALUES LESS THAN MAXVALUE);
INSERT INTO parted VALUES (1, '1999-01-01'), (2, '2024-01-01');

CREATE TABLE old_style (id int AUTO_INCREMENT PRIMARY KEY, note text) ENGINE=MyISAM;
INSERT INTO old_style (note) VALUES ('kept');
CREATE TABLE in_memory (id int) ENGINE=MEMORY;
INSERT INTO in_memory VALUES (1);

CREATE TABLE large_rows (id int PRIMARY KEY, a longblob, b longtext, c json);
INSERT INTO large_rows VALUES (1, repeat(x'5c27ff', 400000), repeat('😀''', 300000), json_array(repeat('é', 600000), 0.9999999999999999e0)),
  (2, 'small', NULL, '[]');

CREATE TABLE trail (id int AUTO_INCREMENT PRIMARY KEY, entry varchar(60));
CREATE TRIGGER a_second AFTER INSERT ON counted FOR EACH ROW INSERT INTO trail (entry) VALUES ('second');
CREATE TRIGGER z_first AFTER INSERT ON counted FOR EACH ROW PRECEDES a_second INSERT INTO trail (entry) VALUES ('it''s first 😀');

CREATE FUNCTION twice(n int) RETURNS int DETERMINISTIC RETURN n * 2;
CREATE VIEW z_base AS SELECT id, twice(id) AS doubled, '😀 `x`.' AS text FROM hens;
CREATE ALGORITHM = TEMPTABLE SQL SECURITY INVOKER VIEW m_middle AS WITH some_hens AS (SELECT * FROM z_base) SELECT * FROM some_hens;
CREATE VIEW a_top AS SELECT doubled FROM m_middle;
CREATE VIEW checked AS SELECT * FROM hens WHERE id > 0 WITH CHECK OPTION;
SET @text = concat('CREATE VIEW qualified AS SELECT `', database(), '`.twice(1) AS two');
PREPARE qualified FROM @text;
EXECUTE qualified;

SET sql_mode = 'ANSI_QUOTES,PIPES_AS_CONCAT,NO_BACKSLASH_ESCAPES';
CREATE PROCEDURE "odd; name"(IN given varchar(9)) COMMENT 'DEFINER=`x`@`y` ' BEGIN
  -- DELIMITER ;
  SELECT given || '\' || "id" AS joined FROM "hens" ORDER BY "id";
END;
SET sql_mode = DEFAULT, NAMES latin1;
CREATE FUNCTION western() RETURNS varchar(9) DETERMINISTIC RETURN hex('é');
SET NAMES utf8mb4;
ALTER DATABASE COLLATE utf8mb4_bin;
