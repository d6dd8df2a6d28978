import { SQLSTATE, sqlstateOf } from '../../../../shared/engines/postgres/sqlstate.js';
import { ApiError, Refusal } from '../../../../shared/errors.js';

const MAX_FIELD_LENGTH = 2000;
const FIELD_NAMES = { D: 'detail', H: 'hint', s: 'schema', t: 'table', c: 'column', n: 'constraint' };
const DDL_ON_TENANT = 'DDL not allowed on tenant databases';
/** The database could not be had, or went away; the statement itself may be fine. */
const UNAVAILABLE = /^(08(?!P01)|53300|57P0[12])/;

/** PostgreSQL, or the proxy in its place, refused. All of it is the caller's to see. */
export class StatementError extends Error {
  constructor(
    readonly sqlstate: string,
    message: string,
    readonly fields: Record<string, string | number | undefined> = {},
  ) {
    super(message);
  }

  /** From the body of an ErrorResponse, which may have been cut short. */
  static parse(body: Buffer): StatementError {
    const parts = body.toString().split('\0');
    const given = new Map(parts.map((part) => [part[0], part.slice(1, MAX_FIELD_LENGTH)]));
    const fields = Object.entries(FIELD_NAMES).map(([letter, name]) => [name, given.get(letter)]);
    const position = given.has('P') ? Number(given.get('P')) : undefined;
    return new StatementError(given.get('C') ?? SQLSTATE.internalError, given.get('M') ?? '', {
      position,
      ...Object.fromEntries(fields),
    });
  }
}

/** The reply that SQL routes give for an error, or undefined for one that is not about the SQL or its database. */
export function sqlFailure(error: unknown): ApiError | undefined {
  if (error instanceof ApiError) return error;
  if (!(error instanceof StatementError || error instanceof Refusal)) return undefined;
  const { message } = error;
  const sqlstate = error instanceof Refusal ? sqlstateOf(error) : error.sqlstate;
  const fields = { sqlstate, ...(error instanceof Refusal ? { hint: error.hint } : error.fields) };
  if (sqlstate === SQLSTATE.insufficientPrivilege) {
    if (!message.startsWith(DDL_ON_TENANT)) return new ApiError('permission_denied', message, fields);
    return new ApiError('bad_request', message, { ...fields, reason: 'ddl_on_tenant' });
  }
  if (sqlstate === SQLSTATE.cannotConnectNow) return new ApiError('conflict', message, fields);
  if (UNAVAILABLE.test(sqlstate)) return new ApiError('unavailable', message, fields, { 'Retry-After': '1' });
  if (error instanceof Refusal && sqlstate === SQLSTATE.invalidPassword) {
    return new ApiError('not_found', 'That database does not exist, or is not yet ready; check its name and status.');
  }
  return new ApiError('bad_request', message, fields);
}

export function ddlOnTenant(): StatementError {
  const hint = "Run it in the blueprint's workspace, then deploy with POST /deployments.";
  return new StatementError(SQLSTATE.insufficientPrivilege, `${DDL_ON_TENANT}.`, { hint });
}
