/** Writes to all of every-kind.sql. Each round inserts, and changes what the round before wrote. */
export const everyKindRows = (round: number) =>
  `SELECT nextval('standalone'), nextval('descending');
   INSERT INTO keyless SELECT n, '{"a": 1}', ARRAY['[1]'::json], point(n, 2), 'sad' FROM unnest('{${round},${round},9}'::int[]) n;
   UPDATE keyless SET mood = 'glad' WHERE n = ${round - 1}; DELETE FROM keyless WHERE n = 9;
   INSERT INTO keyless_generated VALUES (${round}); UPDATE keyless_generated SET n = n + 1;
   INSERT INTO "Odd ""name""" DEFAULT VALUES;
   INSERT INTO cache VALUES ('key ${round}', '\\x00ff'); INSERT INTO guarded VALUES (${round});
   INSERT INTO parts VALUES (${round}); UPDATE parts SET id = id + 10 WHERE id = ${round - 1}; SELECT recount();
   INSERT INTO "Other".values VALUES (${round}, ('Ab', '{}'), 'a=>1', box(point(0, 0), point(1, 2)), 0.1::float8 + 0.2,
     '-1 day +2 hours', 1.5, now(), repeat('x', 5000), NULL);
   UPDATE "Other".values SET n = n + 10; UPDATE "Other".values SET ratio = 'NaN' WHERE n > 20;
   INSERT INTO ranked VALUES (0, '[1,2)'); UPDATE ranked SET place = place + 1;
   INSERT INTO indexed VALUES ('${round}', 0); UPDATE indexed SET code = code || '+';
   INSERT INTO unidentified VALUES (${round}, 0); UPDATE unidentified SET n = n + 1;
   INSERT INTO parent VALUES (${round}, repeat('y', 5000), 0), (-${round}, '', 0); INSERT INTO heir VALUES (${round}, '', 0, 0);
   INSERT INTO dependent VALUES (${round}), (-${round}); INSERT INTO visits (parent) VALUES (-${round});
   UPDATE parent SET n = n + 1; DELETE FROM parent WHERE id = 1 - ${round};
   TRUNCATE emptied; INSERT INTO emptied DEFAULT VALUES; INSERT INTO no_columns DEFAULT VALUES;
   SELECT lo_create(${3000 + round}), lo_from_bytea(${1000 + round}, 'new'), lo_from_bytea(${2000 + round}, 'doomed');
   SELECT lo_put(oid, 3, ' and changed') FROM pg_largeobject_metadata WHERE oid = ${999 + round};
   SELECT lo_unlink(oid) FROM pg_largeobject_metadata WHERE oid = ${1999 + round}`;
