import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { ER, errorOf } from '../../../../shared/engines/mysql/errors.js';
import type { ErrorMessage } from '../../../../shared/engines/mysql/wire/messages.js';
import { ApiError, Refusal } from '../../../../shared/errors.js';
import { CONNECTION_LOST } from '../../../queries/conversation.js';

const DDL_ON_TENANT = 'DDL not allowed on tenant databases';
const numbers = (...codes: (readonly [number, string])[]): number[] => codes.map(([errno]) => errno);
/** The last two are for a column and a routine. */
const DENIED = [
  ...numbers(ER.databaseDenied, ER.commandDenied, ER.privilegeNeeded, ER.readOnlyTransaction),
  1143,
  1370,
];
/** The database could not be had, or went away; the statement itself may be fine. */
const UNAVAILABLE = numbers(ER.tooManyConnections, ER.shutdown, ER.unreachable);

const require = createRequire(import.meta.url);

/** MySQL, or the proxy in its place, refused. All of it is the caller's to see. */
export class StatementError extends Error {
  readonly errno: number;
  readonly sqlstate: string;

  constructor({ errno, sqlstate, message }: ErrorMessage) {
    super(message);
    this.errno = errno;
    this.sqlstate = sqlstate;
  }

  get isUnavailable(): boolean {
    return UNAVAILABLE.includes(this.errno);
  }
}

/** Such as ER_NO_SUCH_TABLE for 1146. */
export function errorName(code: string): string | undefined {
  if (!/^[1-9]\d{3}$/.test(code)) return undefined;
  // The driver has the table, but does not export it.
  return require(join(dirname(require.resolve('mysql2/package.json')), 'lib/constants/errors.js'))[code];
}

/** Throws the reply that SQL routes give for an error. One that is not about the SQL or its database stays as it is. */
export function throwSqlFailure(error: unknown): never {
  if (error instanceof Refusal && error.reason === 'bad-password') {
    throw new ApiError('not_found', 'That database does not exist, or is not yet ready; check its name and status.');
  }
  const failure = error instanceof Refusal ? new StatementError(errorOf(error)) : error;
  if (!(failure instanceof StatementError)) throw error;
  const { errno, sqlstate, message } = failure;
  const fields = { sqlstate, errno, error_name: errorName(String(errno)) };
  if (message.startsWith(DDL_ON_TENANT))
    throw new ApiError('bad_request', message, { ...fields, reason: 'ddl_on_tenant' });
  if (DENIED.includes(errno)) throw new ApiError('permission_denied', message, fields);
  if (errno === ER.offline[0]) throw new ApiError('conflict', message, fields);
  if (failure.isUnavailable) throw new ApiError('unavailable', message, fields, { 'Retry-After': '1' });
  throw new ApiError('bad_request', message, fields);
}

export function ddlOnTenant(): StatementError {
  const [errno, sqlstate] = ER.commandDenied;
  const message = `${DDL_ON_TENANT}. Run it in the blueprint's workspace, then deploy with POST /deployments.`;
  return new StatementError({ errno, sqlstate, message });
}

export function connectionLost(): StatementError {
  const [errno, sqlstate] = ER.unreachable;
  return new StatementError({ errno, sqlstate, message: CONNECTION_LOST });
}
