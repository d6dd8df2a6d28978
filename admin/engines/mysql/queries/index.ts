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
  caller: QueryCaller,
  destination: GatewayRequest,
  work: (session: Session) => Promise<Value>,
): Promise<Value> {
  const session = await Session.open(caller.services.gateway, destination);
  return session.whileCallerWaits(caller, () => work(session).finally(() => session.close()));
}
