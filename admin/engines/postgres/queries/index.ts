import { PostgresError } from 'pg-error-enum';
import { needOf } from '../../../../shared/engines/postgres/sql/scan.js';
import type { Queries, Query } from '../../../engine/queries.js';
import { runAndCut, withSession } from './execute.js';
import { ddlOnTenant, sqlFailure } from './failures.js';
import { statementOf } from './statement.js';
import { runUncut } from './uncut.js';

const ERROR_NAMES = new Map<string, string>(
  Object.entries(PostgresError).map(([name, sqlstate]) => [sqlstate, name.toLowerCase()]),
);

export const queries: Queries = {
  parse(text, params): Query {
    const statement = statementOf(text, params);
    return {
      requireDataOnly(): void {
        if (!['read', 'write'].includes(needOf(statement.facts))) throw sqlFailure(ddlOnTenant());
      },
      run: (caller, destination, shape) =>
        withSession(caller, destination, (session) =>
          shape.overflow ? runUncut(session, statement, shape, shape.overflow) : runAndCut(session, statement, shape),
        ).catch((error: unknown) => {
          throw sqlFailure(error) ?? error;
        }),
    };
  },
  errorName: (code) => ERROR_NAMES.get(code),
};
