import assert from 'node:assert/strict';
import fc from 'fast-check';
import { loadModule, parseSync, scanSync } from 'libpg-query';
import t from 'tap';
import { Lexer } from '../../shared/engines/postgres/sql/lexer.js';
import { walkNodes } from '../../shared/engines/postgres/sql/parser.js';
import { scanSql } from '../../shared/engines/postgres/sql/scan.js';
import { splitStatements } from '../../shared/engines/postgres/sql/split.js';
import { query, startPostgres } from '../support/postgres.js';
import { scripts, tokenSoup } from './sql-arbitraries.js';

await loadModule();
const runs = { numRuns: Number(process.env.FUZZ_RUNS ?? 5000), seed: Number(process.env.FUZZ_SEED ?? 1) };
const scan = (sql: string) => scanSql(Buffer.from(sql), 0, Buffer.byteLength(sql));
const NEEDS = ['read', 'write', 'temp', 'ddl', 'server'];

function attempt<T>(work: () => T) {
  try {
    return work();
  } catch {
    return undefined;
  }
}

const READS = /^(Select|Explain|Prepare|Execute|DeclareCursor|VariableSet|Transaction|Copy|Return)Stmt$/;
const WRITES = /^(Insert|Update|Delete|Merge|Truncate)Stmt$/;
const isTemporary = (relation: any) => relation.relpersistence === 't' || relation.schemaname === 'pg_temp';
const intoClauses = (select: any): any[] => (select ? [select.intoClause ?? [], intoClauses(select.larg)].flat() : []);
const locks = (select: any): boolean => select && (select.lockingClause || locks(select.larg) || locks(select.rarg));

/** The least that the parser's tree shows a node to need. */
function needOfNode(type: string, node: any) {
  if (!type.endsWith('Stmt')) return 'read';
  if (/^(AlterRole|GrantRole)/.test(type) || node.gid !== undefined || node.filename) return 'server';
  if (type === 'SelectStmt' && intoClauses(node).length > 0) {
    return intoClauses(node).every(({ rel }) => isTemporary(rel)) ? 'temp' : 'ddl';
  }
  if (WRITES.test(type) || node.is_from || (type === 'SelectStmt' && locks(node))) return 'write';
  if (READS.test(type)) return 'read';
  const created = type === 'CreateStmt' ? node.relation : (node.into?.rel ?? node.view);
  const inTempSchema = (name: any[]) => name.length === 2 && name[0].String.sval === 'pg_temp';
  if (node.funcname) return inTempSchema(node.funcname) ? 'temp' : 'ddl';
  if (type === 'DropStmt') return node.objects.every((object: any) => inTempSchema(object.List.items)) ? 'temp' : 'ddl';
  return created && isTemporary(created) ? 'temp' : 'ddl';
}

/**
 * The nodes of a statement that would run. A definition's contents do not, and PostgreSQL rejects a write in a
 * WITH that is not at the top.
 */
function* running(node: any, top = true): Generator<[string, any]> {
  const [[type, fields]] = Object.entries<any>(node);
  yield [type, fields];
  if (fields.query && READS.test(type)) yield* running(fields.query);
  for (const { CommonTableExpr } of (top && fields.withClause?.ctes) || [])
    yield* running(CommonTableExpr.ctequery, false);
}

t.test('the scan never allows what the parser would have us refuse', async (t) => {
  const seen: Record<string, number> = {};
  const property = fc.property(scripts, (sql) => {
    const { statements } = scan(sql);
    const parsed = attempt(() => parseSync(sql).stmts);
    if (!parsed) return;
    assert.equal(statements.length, parsed.length);
    assert.equal(splitStatements(sql).length, parsed.length);
    for (const [index, { stmt, stmt_location = 0, stmt_len }] of parsed.entries()) {
      const facts = statements[index];
      assert(facts.start >= stmt_location && (!stmt_len || facts.end <= stmt_location + stmt_len));
      const least = Math.max(...[...running(stmt)].map(([type, node]) => NEEDS.indexOf(needOfNode(type, node))));
      assert(NEEDS.indexOf(facts.need) >= least, `needs ${NEEDS[least]}, not ${facts.need}`);
      seen[facts.need] = (seen[facts.need] ?? 0) + 1;

      const setting = (stmt as any).VariableSetStmt?.name;
      const sameName = ({ name }: any) =>
        name === null || name === Buffer.from(setting.toLowerCase()).toString('latin1');
      if (setting) assert(facts.settings?.some(sameName), `sets ${setting}`);
      const calls = [...walkNodes(stmt)].filter(([, node]: any) => node.funcname?.at(-1).String.sval === 'set_config');
      assert((facts.settings?.length ?? 0) >= calls.length);
    }
  });
  fc.assert(property, runs);
  for (const need of NEEDS) t.ok(seen[need] > runs.numRuns / 1000, `${seen[need]} valid statements needed ${need}`);
});

t.test("strings and quoted names end where PostgreSQL's lexer ends them", async (t) => {
  let compared = 0;
  const property = fc.property(fc.oneof(tokenSoup, scripts), (sql) => {
    const bytes = Buffer.from(sql);
    const tokens = attempt(() => scanSync(sql).tokens);
    if (!tokens) return;
    const lexer = new Lexer(bytes);
    const punctuation = [];
    while (lexer.next() !== 'end') if (';(,'.includes(lexer.token)) punctuation.push(lexer.start);
    assert.equal(lexer.unterminated, false);
    assert.deepEqual(
      punctuation,
      tokens.filter(({ tokenType }) => [0x3b, 0x28, 0x2c].includes(tokenType)).map(({ start }) => start),
    );
    compared++;
  });
  fc.assert(property, { ...runs, examples: [['1e1.a$$'], ['0x1.a$$;$$'], ["1e1.e'\\';'"], ['1_0.5e-3;']] });
  t.ok(compared > runs.numRuns / 10, `${compared} texts were compared`);
});

t.test('any bytes get a verdict', async (t) => {
  const inBounds = (bytes: Uint8Array) =>
    scanSql(Buffer.from(bytes), 0, bytes.length).statements.every(
      ({ start, end }) => start < end && end <= bytes.length,
    );
  const texts = fc.oneof(
    fc.uint8Array(),
    tokenSoup.map((sql) => Buffer.from(sql)),
  );
  t.doesNotThrow(() => fc.assert(fc.property(texts, inBounds), runs));
});

t.test('every keyword that can start a statement has a kind', async (t) => {
  const server = await startPostgres();
  const keywords = await query(server.url, 'SELECT word FROM pg_get_keywords()');
  await server.stop();
  const starts = (word: string) => {
    try {
      return parseSync(`${word} ]`);
    } catch (error: any) {
      return error.sqlDetails.cursorPosition > 0;
    }
  };
  const starters = keywords.map(({ word }) => word).filter(starts);
  t.ok(starters.length > 50);
  t.same(
    starters.filter((word) => scan(word).statements[0].kind === ''),
    [],
  );
});
