import type { Document } from 'bson';
import { ApiError } from '../../../../shared/errors.js';
import type { Queries, Query } from '../../../engine/queries.js';
import { outlineOf } from '../language/outline.js';
import { readScript } from '../language/script.js';
import { runAndCut } from './execute.js';
import { ddlOnTenant, errorName, throwQueryFailure } from './failures.js';
import { Session } from './session.js';

const OF_SESSIONS = /^(lsid|txnNumber|autocommit|startTransaction|getMore|tailable)$/;

export const queries: Queries = {
  parse(text, params): Query {
    const statements = [...readScript(text, params)];
    if (statements.length === 0) throw new ApiError('bad_request', 'The query holds no statement.');
    const commands = statements.flatMap((statement) => statement.commands);
    commands.forEach(requireAnswerable);
    return {
      requireDataOnly(): void {
        if (commands.some((command) => outlineOf(command).kind === 'schema')) throwQueryFailure(ddlOnTenant());
      },
      async run(caller, destination, shape) {
        const session = await Session.open(caller.services.gateway, destination).catch(throwQueryFailure);
        const work = () => runAndCut(session, statements, shape).finally(() => session.close());
        return session.whileCallerWaits(caller, work).catch(throwQueryFailure);
      },
    };
  },
  errorName,
};

function requireAnswerable(command: Document): void {
  if ('$db' in command) throw new ApiError('bad_request', 'The route chooses the database; leave out $db.');
  const lasting =
    Object.keys(command).find((field) => OF_SESSIONS.test(field)) ??
    (command.pipeline?.[0]?.$changeStream && '$changeStream');
  if (lasting) throw new ApiError('bad_request', `A command with ${lasting} outlasts a request; use a driver for it.`);
}
