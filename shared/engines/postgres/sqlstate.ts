import { Refusal, type RefusalReason } from '../../errors.js';

export const SQLSTATE = {
  connectionFailure: '08006',
  protocolViolation: '08P01',
  featureNotSupported: '0A000',
  invalidAuthorization: '28000',
  invalidPassword: '28P01',
  insufficientPrivilege: '42501',
  diskFull: '53100',
  tooManyConnections: '53300',
  programLimitExceeded: '54000',
  queryCanceled: '57014',
  adminShutdown: '57P01',
  cannotConnectNow: '57P03',
  internalError: 'XX000',
} as const;

const BY_REASON: Record<RefusalReason, string> = {
  'bad-password': SQLSTATE.invalidPassword,
  'address-denied': SQLSTATE.invalidAuthorization,
  forbidden: SQLSTATE.insufficientPrivilege,
  'too-many-connections': SQLSTATE.tooManyConnections,
  'limit-exceeded': SQLSTATE.programLimitExceeded,
  'timed-out': SQLSTATE.queryCanceled,
  unavailable: SQLSTATE.cannotConnectNow,
  unreachable: SQLSTATE.connectionFailure,
  terminated: SQLSTATE.adminShutdown,
  malformed: SQLSTATE.protocolViolation,
  internal: SQLSTATE.internalError,
  rejected: SQLSTATE.internalError,
};

/** A refusal in PostgreSQL's own terms. */
export class WireError extends Refusal {
  constructor(
    readonly sqlstate: string,
    message: string,
    hint?: string,
  ) {
    super('rejected', message, hint);
  }
}

export function sqlstateOf(refusal: Refusal): string {
  return refusal instanceof WireError ? refusal.sqlstate : BY_REASON[refusal.reason];
}
