import { serialize } from 'pg-protocol';
import { z } from 'zod';
import { OWN_STATEMENTS } from '../../../../shared/engines/postgres/sql/own-statements.js';
import { needOf } from '../../../../shared/engines/postgres/sql/scan.js';
import { memberOf, partsOf } from '../../../../shared/raw-json.js';
import { queryRole } from '../../../data-api/access.js';
import { DataApiError } from '../../../data-api/failures.js';
import type { ResultShape } from '../../../engine/queries.js';
import { paramsOf, resultSchema, rowModeField, statementFields } from '../../../queries/fields.js';
import { newBudget, rawReply } from '../../../queries/reply.js';
import { collect, withSession } from '../queries/execute.js';
import type { Result } from '../queries/result.js';
import { prepareMessages, type Session } from '../queries/session.js';
import { type Statement, statementOf } from '../queries/statement.js';
import { type Call, callRoutes, checkStatement, noteFailure } from './call.js';
import { timedOut } from './failures.js';

const MAX_BATCH = 1000;
const TRANSACTION_CONTROL = /^(BEGIN|START|COMMIT|END|ROLLBACK|ABORT|SAVEPOINT|RELEASE)/;

const batchItem = z.union([statementFields.query.transform((query) => ({ query })), z.object(statementFields)]);
const queryBody = z
  .object({
    ...statementFields,
    query: statementFields.query.optional(),
    queries: z.array(batchItem).min(1).max(MAX_BATCH).optional(),
    row_mode: rowModeField,
  })
  .refine(({ query, queries }) => (query === undefined) !== (queries === undefined), 'needs either query or queries')
  .refine(({ queries, params }) => !(queries && params?.length), 'takes the params of a batch inside each of queries');

export const queryRoutes = callRoutes({
  name: 'query',
  summary: 'Run a statement, or several as one transaction, with a Data API token',
  body: queryBody,
  reply: resultSchema
    .partial()
    .extend({ results: z.array(resultSchema).optional(), duration_ms: z.number(), request_id: z.string() }),
  roleOf({ token }) {
    const role = queryRole(token);
    if (role) return role;
    const message = 'This token may only export; queries need one with the scope query:read.';
    throw new DataApiError('forbidden', message);
  },
  async run(call, { query = '', params, queries, row_mode }, bodyText) {
    const shape = { rowMode: row_mode, budget: newBudget(call.services) };
    const sources = queries ? partsOf(memberOf(bodyText, 'queries') as string) : [bodyText];
    const statements = (queries ?? [{ query, params }]).map((item, index) =>
      statementOf(item.query, paramsOf(item, sources[index] as string)),
    );
    call.record.statements = statements.map(({ text }) => text);
    const results = await (queries ? runBatch : runOne)(call, statements, shape);
    call.record.row_count = results.reduce((sum, { row_count }) => sum + row_count, 0);
    const timing = { duration_ms: call.elapsedMs(), request_id: call.http.get('requestId') };
    return rawReply(queries ? { results } : (results[0] as Result), timing);
  },
});

async function runOne(call: Call, statements: Statement[], shape: ResultShape): Promise<Result[]> {
  const statement = statements[0] as Statement;
  await checkStatement(call, statement);
  // With nothing to roll back, the commit need not wait for the result, which saves a round trip.
  const until = call.destination.grant.role === 'read' || isPlainRead(statement) ? 'ready' : 'execution';
  return withSession(call, call.destination, async (session) => {
    const result = await inTime(call, session, runStatement(call, session, statement, shape, until));
    if (until !== 'ready') await session.exchange([], 'ready');
    return [result];
  });
}

function isPlainRead({ facts }: Statement): boolean {
  return needOf(facts) === 'read' && facts.calls.length === 0;
}

async function runBatch(call: Call, statements: Statement[], shape: ResultShape): Promise<Result[]> {
  const inTurn = async <Value>(work: (statement: Statement) => Promise<Value>): Promise<Value[]> => {
    const values: Value[] = [];
    try {
      for (const statement of statements) values.push(await work(statement));
      return values;
    } catch (error) {
      const failure = noteFailure(call, error);
      failure.fields.query_index = values.length;
      throw failure;
    }
  };
  await inTurn(async (statement) => {
    await checkStatement(call, statement);
    if (!TRANSACTION_CONTROL.test(statement.facts.statements[0]?.kind ?? '')) return;
    throw new DataApiError('bad_request', '"queries" runs as one transaction; leave out BEGIN, COMMIT and the like.');
  });
  return withSession(call, call.destination, async (session) => {
    const begun = session.exchange([...prepareMessages(OWN_STATEMENTS.begin), serialize.execute()], 'execution');
    const running = begun.then(() => inTurn((statement) => runStatement(call, session, statement, shape, 'execution')));
    const results = await inTime(call, session, running);
    await session.exchange([...prepareMessages(OWN_STATEMENTS.commit), serialize.execute()], 'ready');
    return results;
  });
}

/** The commit stays outside: a caller who is told of a timeout must be able to trust that nothing was written. */
async function inTime<Value>({ limits }: Call, session: Session, work: Promise<Value>): Promise<Value> {
  const timer = setTimeout(() => session.abort(timedOut(limits.timeout_ms)), limits.timeout_ms);
  try {
    return await work;
  } finally {
    clearTimeout(timer);
  }
}

async function runStatement(
  { limits, destination, services }: Call,
  session: Session,
  statement: Statement,
  { rowMode, budget }: ResultShape,
  until: 'execution' | 'ready',
): Promise<Result> {
  // A branch has no settings that its owner could raise, so there the token alone decides.
  const ofDatabase = destination.kind === 'tenant' ? session.settings.max_rows_per_query : limits.rows_per_query;
  const maxRows = Math.min(limits.rows_per_query, ofDatabase);
  const collector = await collect(session, statement, maxRows, budget, until);
  if (!collector.cutBy) return collector.result(session, rowMode);
  const { maxResultMb } = services.config;
  const limit = collector.cutBy === 'rows' ? `${maxRows} rows` : `${maxResultMb} MB`;
  const message = `The result is over ${limit}, and nothing was changed; add a LIMIT, or use POST /v1/export.`;
  throw new DataApiError('row_limit_exceeded', message, {
    reason: 'result_too_large',
    limit,
    row_limit: maxRows,
    row_count: collector.rowsRead,
    ...(collector.cutBy === 'bytes' && { byte_limit: maxResultMb * 1024 * 1024 }),
  });
}
