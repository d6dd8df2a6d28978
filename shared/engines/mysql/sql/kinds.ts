import type { Need } from '../../../access.js';
import { DEFAULT_DIALECT, type Dialect } from './dialect.js';
import { Lexer } from './lexer.js';

export interface StatementKind {
  /**
   * In capitals: `SELECT`, `CREATE TABLE`, `DROP TEMPORARY TABLE`, `SET PASSWORD`. WITH has the kind of the statement that
   * it leads to. It is '' for a text without code, and `UNKNOWN` for one that starts no statement of MySQL's.
   */
  kind: string;
  /** Whatever is not listed as something less needs `server`. */
  need: Need;
}

const listed = (need: Need, kinds: string): [string, StatementKind][] =>
  kinds.split(/,\s*/).map((kind) => [kind.toLowerCase(), { kind, need }]);

const KINDS = new Map([
  ...listed(
    'read',
    `SELECT, SHOW, EXPLAIN, HELP, USE, DO, SET, CALL, BEGIN, START TRANSACTION, SET TRANSACTION, COMMIT, ROLLBACK, SAVEPOINT,
    RELEASE, PREPARE, EXECUTE, DEALLOCATE, GET, SIGNAL, RESIGNAL, HANDLER, KILL, LOCK TABLES, UNLOCK TABLES, CHECK, CHECKSUM`,
  ),
  ...listed('write', 'INSERT, REPLACE, UPDATE, DELETE, TRUNCATE, LOAD DATA, LOAD XML, ANALYZE, OPTIMIZE, REPAIR'),
  ...listed('temp', 'CREATE TEMPORARY TABLE, DROP TEMPORARY TABLE'),
  ...listed(
    'ddl',
    `CREATE TABLE, ALTER TABLE, DROP TABLE, RENAME TABLE, CREATE INDEX, DROP INDEX, CREATE VIEW, ALTER VIEW, DROP VIEW,
    CREATE PROCEDURE, ALTER PROCEDURE, DROP PROCEDURE, CREATE FUNCTION, ALTER FUNCTION, DROP FUNCTION, CREATE TRIGGER,
    DROP TRIGGER, CREATE EVENT, ALTER EVENT, DROP EVENT, ALTER DATABASE`,
  ),
  ...listed('server', 'GRANT, REVOKE, XA, FLUSH, RESET, PURGE, CHANGE, STOP, INSTALL, UNINSTALL, CLONE, BINLOG, CACHE'),
  ...listed('server', 'IMPORT, RESTART, SHUTDOWN'),
]);
const SYNONYMS = new Map([
  ['table', 'select'],
  ['values', 'select'],
  ['desc', 'explain'],
  ['describe', 'explain'],
  ['lock table', 'lock tables'],
  ['unlock table', 'unlock tables'],
  ['drop prepare', 'deallocate'],
  ['drop tables', 'drop table'],
  ['rename tables', 'rename table'],
]);
const EMPTY: StatementKind = { kind: '', need: 'read' };
const UNKNOWN: StatementKind = { kind: 'UNKNOWN', need: 'server' };
const BEFORE_OBJECT = /^(or|replace|algorithm|definer|sql|security|invoker|unique|fulltext|spatial|aggregate)$/;

/** The kind of a text's first statement. */
export function statementKind(sql: string, dialect: Dialect = DEFAULT_DIALECT): StatementKind {
  return readKind(new Lexer(Buffer.from(sql), dialect));
}

/** Reads only as many tokens as it takes. */
export function readKind(lexer: Lexer): StatementKind {
  if (lexer.next() === '(') return named('select');
  if (lexer.type === 'end' || lexer.type === ';') return EMPTY;
  const first = lexer.word;
  switch (first) {
    case 'with':
      return afterCommonTables(lexer);
    case 'set':
      return setKind(lexer);
    case 'create':
    case 'alter':
    case 'drop':
      return definitionKind(first, lexer);
    case 'start':
    case 'lock':
    case 'unlock':
    case 'load':
    case 'rename':
      return named(`${first} ${nextWord(lexer)}`);
    default:
      return KINDS.get(SYNONYMS.get(first) ?? first) ?? UNKNOWN;
  }
}

function named(words: string): StatementKind {
  const known = KINDS.get(SYNONYMS.get(words) ?? words);
  return known ?? (/^[a-z]+( [a-z_]{1,20})+$/.test(words) ? { kind: words.toUpperCase(), need: 'server' } : UNKNOWN);
}

function nextWord(lexer: Lexer): string {
  lexer.next();
  return lexer.word;
}

function afterCommonTables(lexer: Lexer): StatementKind {
  for (let depth = 0; lexer.next() !== 'end' && lexer.type !== ';'; ) {
    if (lexer.type === '(') depth++;
    else if (lexer.type === ')') depth--;
    else if (depth === 0 && /^(select|update|delete)$/.test(lexer.word)) return named(lexer.word);
  }
  return named('select');
}

function setKind(lexer: Lexer): StatementKind {
  const second = nextWord(lexer);
  if (second === 'default' || second === 'resource') return named(`set ${second} ${nextWord(lexer)}`);
  return named(/^(password|role|transaction|global|persist|persist_only)$/.test(second) ? `set ${second}` : 'set');
}

function definitionKind(verb: string, lexer: Lexer): StatementKind {
  let object = nextWord(lexer);
  if (object === 'temporary') return named(`${verb} temporary ${nextWord(lexer).replace(/s$/, '')}`);
  while (BEFORE_OBJECT.test(object) || /^(=|\(|\)|variable)$/.test(lexer.type)) {
    if (lexer.type === '=') lexer.next();
    object = nextWord(lexer);
  }
  const kind = named(`${verb} ${object === 'schema' ? 'database' : object}`);
  // READ ONLY is the fence of a move.
  while (kind.kind === 'ALTER DATABASE' && lexer.next() !== 'end' && lexer.type !== ';') {
    if (lexer.word === 'read') return named('alter database read only');
  }
  return kind;
}
