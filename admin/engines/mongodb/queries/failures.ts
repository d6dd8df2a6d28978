import type { Document } from 'bson';
import { bson } from '../../../../shared/engines/mongodb/bson.js';
import { CODE, errorOf } from '../../../../shared/engines/mongodb/errors.js';
import { ApiError, Refusal } from '../../../../shared/errors.js';
import { serverError } from '../errors.js';

const DDL_ON_TENANT = 'DDL not allowed on tenant databases';
/** Servers send no name with the failure of one statement. */
const NAMES = new Map(
  Object.entries({
    ...CODE,
    PathNotViable: 28,
    IndexNotFound: 27,
    ConflictingUpdateOperators: 40,
    NamespaceExists: 48,
    WriteConcernTimeout: 64,
    ImmutableField: 66,
    InvalidOptions: 72,
    IndexOptionsConflict: 85,
    IndexKeySpecsConflict: 86,
    WriteConflict: 112,
    DocumentValidationFailure: 121,
    CommandNotSupportedOnView: 166,
    ConversionFailure: 241,
    NoSuchTransaction: 251,
    BSONObjectTooLarge: 10334,
    DuplicateKey: 11000,
  }).map(([name, code]) => [String(code), name]),
);

/** MongoDB, or the proxy in its place, refused. All of it is the caller's to see. */
export class CommandFailure extends Error {
  readonly code: number;
  readonly codeName: string | undefined;
  /** Which rule of a validator was broken. */
  readonly detail: string | undefined;

  constructor({ code, codeName, errmsg, errInfo }: Document) {
    super(errmsg);
    this.code = code;
    this.codeName = codeName ?? errorName(String(code));
    this.detail = errInfo?.details && bson().EJSON.stringify(errInfo.details);
  }

  /** The database could not be had, or went away; the command itself may be fine. */
  get isUnavailable(): boolean {
    return this.code === CODE.TemporarilyUnavailable || serverError(this.code, '').kind === 'unreachable';
  }
}

export function errorName(code: string): string | undefined {
  return NAMES.get(code);
}

/** Throws the reply that query routes give for an error. One that is not about the command or its database stays as it is. */
export function throwQueryFailure(error: unknown): never {
  if (error instanceof Refusal && error.reason === 'bad-password') {
    throw new ApiError('not_found', 'That database does not exist, or is not yet ready; check its name and status.');
  }
  const failure = error instanceof Refusal ? new CommandFailure(errorOf(error)) : error;
  if (!(failure instanceof CommandFailure)) throw error;
  const { code, codeName, message, detail } = failure;
  const fields = { errno: code, error_name: codeName, detail };
  if (message.startsWith(DDL_ON_TENANT))
    throw new ApiError('bad_request', message, { ...fields, reason: 'ddl_on_tenant' });
  if (code === CODE.Unauthorized) throw new ApiError('permission_denied', message, fields);
  if (failure.isUnavailable) throw new ApiError('unavailable', message, fields, { 'Retry-After': '1' });
  throw new ApiError('bad_request', message, fields);
}

export function ddlOnTenant(): CommandFailure {
  const errmsg = `${DDL_ON_TENANT}. Run it in the blueprint's workspace, then deploy with POST /deployments.`;
  return new CommandFailure({ code: CODE.Unauthorized, errmsg });
}
