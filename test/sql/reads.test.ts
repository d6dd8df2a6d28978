import t from 'tap';
import { sourcesReturned } from '../../shared/engines/postgres/sql/reads.js';

const CASES: [sql: string, relations: string][] = [
  [
    'SELECT a.x, b FROM s.a, ONLY "B" JOIN c USING (id), (d JOIN e ON true) WHERE x IN (TABLE f) ORDER BY x, y',
    'a B c d e f',
  ],
  ['(select (select 1 from a)) union select 2 from (values (1), (2)) v, lateral (table b) l, c', 'a b c'],
  ['SELECT extract(epoch FROM at), x IS DISTINCT FROM y FROM a FOR UPDATE NOWAIT', 'a'],
  ['SELECT now()::timestamp with time zone, a.id, x FROM a', 'a'],
  ['WITH x AS (TABLE a), y (n) AS (TABLE x) SELECT * FROM x, y', 'a'],
  ['WITH a AS (SELECT * FROM a) SELECT * FROM a', 'a'],
  ['WITH RECURSIVE r AS (SELECT 1 UNION SELECT 1 FROM r) TABLE r', ''],
  ['WITH w AS (UPDATE a SET n = 1 RETURNING n) TABLE w', 'a'],
  ['WITH w AS (DELETE FROM a RETURNING n) INSERT INTO b TABLE w', ''],
  ['INSERT INTO a (n) SELECT n FROM b ON CONFLICT (n) DO UPDATE SET n = 1 RETURNING n, m', 'a b'],
  ['INSERT INTO a SELECT * FROM b', ''],
  ['DELETE FROM a USING b RETURNING 1', 'a b'],
  ['COPY a (n) TO STDOUT', 'a'],
  ['COPY (SELECT n FROM a) TO STDOUT', 'a'],
  ['COPY a FROM STDIN', ''],
  ['DECLARE c CURSOR WITH HOLD FOR SELECT * FROM a', 'a'],
  ['SELECT * INTO b FROM a', ''],
  ['CREATE TABLE b AS SELECT * FROM a', ''],
  ["SELECT pg_catalog.setval('s', max(id)) FROM a", ''],
  ["SELECT * FROM pg_temp.b, pg_catalog.pg_type, information_schema.tables WHERE x = 'FROM a'", 'b'],
];

for (const [sql, relations] of CASES) {
  const found = sourcesReturned(Buffer.from(sql)).filter((source) => !source.endsWith('()'));
  t.equal(found.join(' '), relations, sql);
}
t.strictSame(sourcesReturned(Buffer.from('SELECT s.f(1), pg_catalog.now() FROM "G"()')), ['f()', 'G()']);
