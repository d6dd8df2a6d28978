import type { Need } from '../../../access.js';

/** What the proxy must know about one SQL text. Names are folded and cut as PostgreSQL does it, and read as latin1. */
export interface SqlFacts {
  /** The statements that are not empty, in order: PostgreSQL completes each with one CommandComplete. */
  readonly statements: readonly StatementFacts[];
  /** Functions called, without their schema. It may hold extra words, such as `in` or a table before a column list. */
  readonly calls: readonly string[];
  /** It names a relation whose name starts with `pg_`; these are the names. */
  readonly catalogs: readonly string[];
  /** A string literal that may be read by the clock: it has a digit, a backslash, now, today, tomorrow or yesterday. */
  readonly timeLiteral: boolean;
  /** The offsets of the first few keys, as in `id = 42`, and of a write's values: whole numbers that an `int4` parameter can stand in for. */
  readonly keys: readonly number[];
}

export interface StatementFacts {
  /** Byte offsets from the start of the text, without the semicolon. */
  readonly start: number;
  readonly end: number;
  /** For messages, in capitals: `SELECT`, `CREATE TABLE`, `CREATE DATABASE`. WITH, VALUES and TABLE are `SELECT`. */
  readonly kind: string;
  /**
   * Kinds that are not listed as `read` or `write` need `ddl`. Text that starts with no statement's keyword needs
   * `read`, so that PostgreSQL reports the syntax error. PREPARE, EXPLAIN and DECLARE need what their statement needs.
   */
  readonly need: Need;
  /** For messages: the function that it has this need for, if its kind has a weaker one. */
  readonly call?: string;
  /** It needs `ddl`, but only `temp` if its unqualified target is temporary: DROP TABLE t, CREATE INDEX ON t. */
  readonly mayTargetTemp?: boolean;
  /** INSERT, UPDATE, MERGE, COPY FROM, CREATE and the like, which are refused over quota. */
  readonly addsData?: boolean;
  /** BEGIN, SET TRANSACTION or SET SESSION CHARACTERISTICS with READ WRITE, or a call that runs SQL given as text. */
  readonly liftsReadOnly?: boolean;
  /** Every SET, RESET and `set_config` in it. SET SESSION CHARACTERISTICS gives the `default_transaction_` names. */
  readonly settings?: readonly SettingChange[];
  readonly action?: SessionAction;
}

export interface SettingChange {
  /**
   * In lower case, with the special forms spelled out: `timezone`, `role`, `session_authorization`, `client_encoding`,
   * `search_path`, `xmloption`. A number is the `$n` that holds the name. Null is a computed name, or UPDATE pg_settings.
   */
  readonly name: string | number | null;
  /** Surely for this transaction only: SET LOCAL, or `set_config` with a literal true. */
  readonly local: boolean;
  /** RESET, or SET … TO DEFAULT. */
  readonly reset?: boolean;
  /** The new value in lower case, when it is one plain word, number or literal. */
  readonly value?: string;
}

export type SessionAction =
  | { readonly type: 'prepare' | 'deallocate'; readonly name: string }
  /** Also inside EXPLAIN and CREATE TABLE AS. */
  | { readonly type: 'execute'; readonly name: string }
  | { readonly type: 'deallocate-all' | 'reset-all' | 'discard-all' }
  /** `copy-in` is COPY FROM STDIN, `copy-out` is COPY TO STDOUT. */
  | { readonly type: 'copy-in' | 'copy-out' }
  /** LISTEN, DECLARE … WITH HOLD and LOAD; UNLISTEN, CLOSE and the other DISCARDs. */
  | { readonly type: 'keep-state' | 'drop-state' }
  /** DO and CALL, which run code that the text does not show and may commit. */
  | { readonly type: 'procedure' };

/**
 * Reads `text[start, end)` with `standard_conforming_strings` on, and keeps no reference to the buffer. It takes
 * linear time and never throws; when in doubt it gives the stronger need. Callers must not change the result.
 */
export type ScanSql = (text: Buffer, start: number, end: number) => SqlFacts;
