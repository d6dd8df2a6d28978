export interface EngineCase {
  database: string;
  /** In the workspace. It includes code that writes with its owner's rights. */
  schema: string[];
  /** A later change, to deploy. */
  change: string;
  /** Leaves one entry, which holds the word "kept". */
  seed: string;
  /** Together they show all that the writes below could change. */
  reads: string[];
  writes: string[];
  /** Makes `many` give at least 12,000 items. */
  fill?: { query: string; params?: unknown[] };
  many: string;
}

const library = (name: string) =>
  `FUNCTION LOAD "#!lua name=${name}\\nredis.register_function('${name}', function() return redis.call('SET', 'item', 'lost') end)"`;

export const ENGINE_CASES: EngineCase[] = [
  {
    database: 'PostgreSQL',
    schema: [
      `CREATE TABLE item (id serial, note text);
       CREATE MATERIALIZED VIEW total AS SELECT count(*) FROM item;
       CREATE FUNCTION wipe() RETURNS int SECURITY DEFINER LANGUAGE sql AS 'DELETE FROM item RETURNING 1';
       CREATE PROCEDURE wipe_later() SECURITY DEFINER LANGUAGE sql AS 'DELETE FROM item';
       CREATE VIEW wiping AS SELECT wipe()`,
    ],
    change: 'CREATE TABLE extra (id int)',
    seed: "INSERT INTO item (note) VALUES ('kept')",
    reads: [
      'TABLE item',
      'SELECT last_value FROM item_id_seq',
      "SELECT relname FROM pg_class WHERE relnamespace = 'public'::regnamespace ORDER BY 1",
      'SELECT count(*) FROM pg_largeobject_metadata',
      "SELECT setconfig FROM pg_db_role_setting WHERE setconfig::text LIKE '%work_mem%'",
    ],
    writes: [
      'DELETE FROM item',
      'TRUNCATE item',
      'DROP TABLE item CASCADE',
      'WITH gone AS (DELETE FROM item RETURNING *) SELECT * FROM gone',
      'EXPLAIN ANALYZE DELETE FROM item',
      'SELECT * INTO copied FROM item',
      'SELECT wipe()',
      'TABLE wiping',
      'CALL wipe_later()',
      'DO $$ BEGIN PERFORM wipe(); END $$',
      'DO $$ BEGIN COMMIT; SET TRANSACTION READ WRITE; PERFORM wipe(); END $$',
      "SELECT nextval('item_id_seq')",
      "SELECT setval('item_id_seq', 50)",
      'SELECT lo_create(0)',
      'REFRESH MATERIALIZED VIEW total',
      'BEGIN READ WRITE; SELECT wipe(); COMMIT',
      'SET TRANSACTION READ WRITE; SELECT wipe()',
      'SET default_transaction_read_only = off; COMMIT; SELECT wipe()',
      'SET SESSION CHARACTERISTICS AS TRANSACTION READ WRITE; COMMIT; SELECT wipe()',
      'RESET transaction_read_only; SELECT wipe()',
      'SET transaction_read_only TO DEFAULT; SELECT wipe()',
      "SELECT set_config('transaction_read_only', NULL, false); SELECT wipe()",
      "SELECT set_config('default_transaction_' || 'read_only', 'off', false); COMMIT; SELECT wipe()",
      "UPDATE pg_settings SET setting = 'off' WHERE name = 'default_transaction_read_only'; COMMIT; SELECT wipe()",
      "SELECT query_to_xml('SELECT set_' || 'config(''default_transaction_read_only'', ''off'', false)', true, true, ''); COMMIT; SELECT wipe()",
      "SELECT ts_stat('SELECT set_' || 'config(''default_transaction_read_only'', ''off'', false)::tsvector'); COMMIT; SELECT wipe()",
      'PREPARE p AS SELECT wipe(); EXECUTE p',
      "ALTER ROLE CURRENT_USER SET work_mem = '1GB'",
    ],
    many: 'SELECT generate_series(1, 12000) AS n',
  },
  {
    database: 'MySQL',
    schema: [
      'CREATE TABLE item (id int AUTO_INCREMENT PRIMARY KEY, note text)',
      'CREATE PROCEDURE wipe_later() DELETE FROM item',
      'CREATE FUNCTION wipe() RETURNS int DETERMINISTIC BEGIN DELETE FROM item; RETURN 1; END',
      'CREATE VIEW wiping AS SELECT wipe() AS n',
    ],
    change: 'CREATE TABLE extra (id int)',
    seed: "INSERT INTO item (note) VALUES ('kept')",
    reads: ['TABLE item', 'SHOW TABLES'],
    writes: [
      'DELETE FROM item',
      'TRUNCATE item',
      'DROP TABLE item',
      'CREATE TABLE copied SELECT * FROM item',
      'WITH one AS (SELECT 1) DELETE FROM item',
      '/*!50000 DELETE FROM item */',
      'EXPLAIN ANALYZE DELETE item FROM item, item AS other',
      'SELECT wipe()',
      'SELECT wipe() INTO @n',
      'SET @n = wipe()',
      'DO wipe()',
      'TABLE wiping',
      'CALL wipe_later()',
      "PREPARE p FROM 'CALL wipe_later()'; EXECUTE p",
      'START TRANSACTION READ WRITE; TABLE wiping; COMMIT',
      'SET SESSION TRANSACTION READ WRITE; COMMIT; TABLE wiping',
      'SET TRANSACTION READ WRITE; COMMIT; TABLE wiping',
      'SET transaction_read_only = 0; COMMIT; TABLE wiping',
      'SET @a = 1, @@session.`transaction_read_only` = DEFAULT; COMMIT; TABLE wiping',
      "SET @q = 'SET transaction_read_only = 0'; PREPARE p FROM @q; EXECUTE p; COMMIT; TABLE wiping",
    ],
    many: `WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 120)
      SELECT a.i, REPEAT('x', 200) AS pad FROM n a, n b WHERE b.i <= 100`,
  },
  {
    database: 'MongoDB',
    schema: ['db.createCollection("item")', 'db.createCollection("other")'],
    change: 'db.createCollection("extra")',
    seed: 'db.item.insertOne({note: "kept"})',
    reads: ['db.item.find({})', 'db.other.countDocuments({})', 'db.item.getIndexes()', 'db.copied.countDocuments({})'],
    writes: [
      'db.item.deleteMany({})',
      'db.item.drop()',
      'db.item.createIndex({note: 1})',
      'db.item.findOneAndUpdate({}, {$set: {note: "lost"}})',
      'db.item.aggregate([{$out: "other"}])',
      'db.item.aggregate([{$out: "copied"}])',
      'db.item.aggregate([{$set: {note: "lost"}}, {$merge: "item"}])',
      '{"mapReduce": "item", "map": "function () { emit(1, 1) }", "reduce": "function () { return 1 }", "out": "other"}',
      '{"explain": {"delete": "item", "deletes": [{"q": {}, "limit": 0}]}, "verbosity": "executionStats"}',
      '{"findAndModify": "item", "remove": true}',
      '{"collMod": "item", "validator": {"note": "x"}}',
    ],
    many: 'db.item.aggregate([{$project: {_id: 0, n: {$range: [0, 12000]}}}, {$unwind: "$n"}])',
  },
  {
    database: 'Redis',
    schema: [library('wipe')],
    change: library('extra'),
    seed: 'SET item kept',
    reads: ['GET item', 'KEYS *', 'TTL item', 'FUNCTION LIST LIBRARYNAME wipe'],
    writes: [
      'DEL item',
      'FLUSHALL',
      'GETDEL item',
      'GETEX item EX 100',
      'COPY item copied',
      'SORT item STORE item',
      'FCALL wipe 0',
      'FCALL_RO wipe 0',
      'FUNCTION FLUSH',
      `EVAL "return redis.call('DEL', 'item')" 0`,
      `EVAL "return redis.pcall('SET', KEYS[1], 'lost')" 1 item`,
      `EVAL_RO "return redis.call('DEL', 'item')" 0`,
    ],
    fill: { query: 'RPUSH many', params: Array.from({ length: 12000 }, (_, n) => `n${n}`) },
    many: 'LRANGE many 0 -1',
  },
];
