import { serialize } from 'pg-protocol';
import { OWN_STATEMENTS } from '../../../../shared/engines/postgres/sql/own-statements.js';
import { needOf } from '../../../../shared/engines/postgres/sql/scan.js';
import { ApiError } from '../../../../shared/errors.js';
import type { GatewayRequest } from '../../../../shared/gateway.js';
import type { ByteBudget, QueryCaller, QueryReply, ResultShape } from '../../../engine/queries.js';
import { encodeParameters } from './parameters.js';
import { Collector } from './result.js';
import { prepareMessages, Session } from './session.js';
import { spareSessions } from './spare-sessions.js';
import type { Statement } from './statement.js';

const MAX_EXECUTE_ROWS = 2 ** 31 - 1;
const ENDS_TRANSACTION = /^(COMMIT|ROLLBACK)$/;
const CHANGES_NOTHING = /^(BEGIN|START|SET|RESET|SHOW|SAVEPOINT)$/;

/**
 * Lends a session that is new or as good as new, so nothing that one request sets or begins reaches the next.
 * If the caller hangs up, what runs is cancelled.
 */
export async function withSession<Value>(
  caller: QueryCaller,
  destination: GatewayRequest,
  work: (session: Session) => Promise<Value>,
): Promise<Value> {
  const spares = spareSessions(caller.services);
  const session = spares.take(destination) ?? (await Session.open(caller.services.gateway, destination));
  return session.whileCallerWaits(caller, async () => {
    try {
      return await work(session);
    } finally {
      if (!spares.keep(destination, session)) await session.close();
    }
  });
}

/** Runs one statement until it has given one row too many. With `until` at `execution`, it is not yet committed. */
export async function collect(
  session: Session,
  statement: Statement,
  maxRows: number,
  budget: ByteBudget,
  until: 'execution' | 'ready',
  rowsToRead = maxRows + 1,
): Promise<Collector> {
  const values = await encodeParameters(session, statement);
  const collector = new Collector(maxRows, budget);
  const execute = serialize.execute({ rows: Math.min(rowsToRead, MAX_EXECUTE_ROWS) });
  await session.exchange([...prepareMessages(statement.text, values), execute], until, collector);
  return collector;
}

/** Runs and commits a caller's SQL, and cuts its result at the database's row limit. */
export async function runAndCut(
  session: Session,
  statement: Statement,
  { rowMode, budget }: ResultShape,
): Promise<QueryReply> {
  const maxRows = session.settings.max_rows_per_query;
  // PostgreSQL runs a write to its end however few rows are asked for, but counts it only once all were read.
  const returnsChanges = needOf(statement.facts) === 'write' && /\breturning\b/i.test(statement.text);
  const collector = isScript(statement)
    ? await collectScript(session, statement, maxRows, budget)
    : await collect(session, statement, maxRows, budget, 'execution', returnsChanges ? MAX_EXECUTE_ROWS : undefined);
  // A SELECT stops where its result is cut, and so would a function that writes for each row.
  if (collector.cutBy && !collector.tag && (await hasWritten(session)))
    await session.exchange([serialize.execute()], 'execution');
  // Before the commit, so that a result which cannot be shown leaves no write behind.
  const result = await collector.result(session, rowMode);
  await session.exchange([], 'ready');
  return { result, truncated: collector.cutBy !== undefined, truncated_by: collector.cutBy, max_rows_limit: maxRows };
}

/** Asks in a portal of its own, which leaves the caller's statement where it stopped. */
async function hasWritten(session: Session): Promise<boolean> {
  const portal = 'written';
  let tag = '';
  await session.exchange(
    [...prepareMessages(OWN_STATEMENTS.hasWritten, [], portal), serialize.execute({ portal })],
    'execution',
    {
      onComplete(completed): void {
        tag = completed;
      },
    },
  );
  return tag === 'SELECT 1';
}

/** Several statements. The result is the last one's, a closing COMMIT or ROLLBACK aside. */
async function collectScript(
  session: Session,
  statement: Statement,
  maxRows: number,
  budget: ByteBudget,
): Promise<Collector> {
  let last = new Collector(maxRows, budget);
  let running: Collector | undefined;
  const start = (): Collector => {
    last.discard();
    last = new Collector(maxRows, budget);
    return last;
  };
  await session.script(statement.text, {
    onFields(fields): void {
      running = start();
      running.onFields(fields);
    },
    wantsRow: (bytes) => last.wantsRow(bytes),
    onRow: (bytes, from, to) => last.onRow(bytes, from, to),
    onComplete(tag): void {
      if (!ENDS_TRANSACTION.test(tag)) (running ?? start()).onComplete(tag);
      running = undefined;
    },
  });
  requireEnded(session, statement);
  return last;
}

export function isScript({ facts, params }: Statement): boolean {
  return facts.statements.length > 1 && params.length === 0;
}

export function requireEnded(session: Session, { facts }: Statement): void {
  if (session.inTransaction && !facts.statements.every(({ kind }) => CHANGES_NOTHING.test(kind))) {
    throw new ApiError('bad_request', 'The SQL left a transaction open, which was rolled back; end it with COMMIT.');
  }
}
