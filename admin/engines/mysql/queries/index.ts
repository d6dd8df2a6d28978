import { ApiError } from '../../../../shared/errors.js';
import type { GatewayRequest } from '../../../../shared/gateway.js';
import type { Queries, Query, QueryCaller } from '../../../engine/queries.js';
import { runAndCut, statementsOf } from './execute.js';
import { ddlOnTenant, errorName, throwSqlFailure } from './failures.js';
import { Session } from './session.js';

export const queries: Queries = {
  parse(text, params): Query {
    const statements = statementsOf(text, params);
    return {
      requireDataOnly(): void {
        if (statements.some(({ need }) => need === 'ddl')) throwSqlFailure(ddlOnTenant());
      },
      run: (caller, destination, shape) =>
        withSession(caller, destination, (session) => runAndCut(session, statements, params, shape)).catch(
          throwSqlFailure,
        ),
    };
  },
  errorName,
};

/** Each request has a session of its own, so nothing that it sets or begins reaches the next. */
async function withSession<Value>(
  { services, response }: QueryCaller,
  destination: GatewayRequest,
  work: (session: Session) => Promise<Value>,
): Promise<Value> {
  const session = await Session.open(services.gateway, destination);
  const hangUp = (): void => session.abort(new ApiError('bad_request', 'The caller hung up.'));
  response.on('close', hangUp);
  if (response.destroyed) hangUp();
  try {
    return await work(session);
  } finally {
    await session.close();
    response.off('close', hangUp);
  }
}
