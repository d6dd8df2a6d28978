import { type StatementKind, statementKind } from '../../../../shared/engines/mysql/sql/kinds.js';
import { splitStatements } from '../../../../shared/engines/mysql/sql/split.js';
import { tokenize } from '../../../../shared/engines/mysql/sql/tokens.js';
import { ApiError } from '../../../../shared/errors.js';
import type { QueryReply, ResultShape } from '../../../engine/queries.js';
import { prepareAndBind } from './parameters.js';
import { Collector } from './result.js';
import type { Receiver, Session } from './session.js';
import { Streamer } from './uncut.js';

export interface Statement extends StatementKind {
  text: string;
}

/** The proxy leaves these out of the tenant's log. */
const OWN = '/* tenantry */';
const ENDS_TRANSACTION = /^(COMMIT|ROLLBACK)$/;
/** START TRANSACTION would release locked tables. */
const OWN_TRANSACTIONS = /^(BEGIN|START TRANSACTION|COMMIT|ROLLBACK|LOCK TABLES)$/;
const CHANGES_NOTHING = /^(BEGIN|START TRANSACTION|SET|SET TRANSACTION|SHOW|SAVEPOINT)$/;
const SETS_ENCODING = /(^set |, )(names|charset|char(acter)? set) |character_set_(client|results) :?=/;
const SETS_UTF8 = /^set names utf8mb4( collate \w+)? $/;

export function statementsOf(text: string, params: string[]): Statement[] {
  const statements = splitStatements(text, { delimiters: true }).map(({ text }) => ({ text, ...statementKind(text) }));
  if (params.length > 0 && statements.length !== 1) {
    throw new ApiError('bad_request', 'With params, a query must hold exactly one statement; send them one by one.');
  }
  const tokens = /[?$]/.test(text) && statements.length === 1 ? tokenize(text) : [];
  const marks = tokens.filter(({ type }) => type === '?').length;
  if (params.length > 0 && marks === 0 && tokens.some(({ word }) => word === '$1')) {
    throw new ApiError('bad_request', "MySQL's parameters are ?, not $1; write a ? for each of params, in order.");
  }
  if (params.length === 0 && marks > 0) {
    throw new ApiError('bad_request', `params: the statement has ${marks} of ?, but none were given.`);
  }
  if (statements.some(changesEncoding)) {
    throw new ApiError('bad_request', 'SQL over HTTP is always UTF-8; leave out the change of character set.');
  }
  return statements;
}

/** Runs and commits a caller's SQL. The result is the last statement's, a closing COMMIT or ROLLBACK aside. */
export async function runAndCut(
  session: Session,
  statements: Statement[],
  params: string[],
  shape: ResultShape,
): Promise<QueryReply> {
  const format = params.length > 0 ? 'binary' : 'text';
  const collector = shape.overflow
    ? new Streamer(session, shape, format, shape.overflow)
    : new Collector(session.settings.max_rows_per_query, shape, format);
  const shown = statements.findLast(({ kind }) => !ENDS_TRANSACTION.test(kind));
  const wrapped = statements.length > 1 && !statements.some(({ kind }) => OWN_TRANSACTIONS.test(kind));
  // The proxy has the server stop one row past the limit.
  if (shape.overflow) await session.query(`${OWN} SET sql_select_limit = DEFAULT`);
  try {
    for (const statement of statements) {
      // DDL commits what came before it, so a script may need several.
      const needsTransaction = wrapped && statement.need !== 'ddl' && !CHANGES_NOTHING.test(statement.kind);
      if (needsTransaction && !session.inTransaction) await session.query(`${OWN} START TRANSACTION`);
      await run(session, statement.text, params, statement === shown ? collector : {});
    }
    const reply = await collector.reply();
    if (wrapped && session.inTransaction) await session.query(`${OWN} COMMIT`);
    if (session.inTransaction && !statements.every(({ kind }) => CHANGES_NOTHING.test(kind))) {
      throw new ApiError('bad_request', 'The SQL left a transaction open, which was rolled back; end it with COMMIT.');
    }
    return reply;
  } catch (error) {
    if (collector instanceof Collector) collector.discard();
    throw error;
  }
}

async function run(session: Session, text: string, params: string[], receiver: Receiver): Promise<void> {
  if (params.length === 0) return session.query(text, receiver);
  return session.execute(await prepareAndBind(session, text, params), receiver);
}

function changesEncoding({ kind, text }: Statement): boolean {
  if (kind !== 'SET') return false;
  const words = tokenize(text).map((token) => (token.type === 'variable' ? '@' : token.value.toLowerCase()));
  const outline = `${words.join(' ')} `;
  return SETS_ENCODING.test(outline) && !SETS_UTF8.test(outline);
}
