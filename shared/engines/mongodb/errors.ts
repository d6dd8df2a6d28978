import { Refusal, type RefusalReason } from '../../errors.js';

/** The server's error codes, by its own names for them. */
export const CODE = {
  InternalError: 1,
  BadValue: 2,
  HostUnreachable: 6,
  FailedToParse: 9,
  Unauthorized: 13,
  TypeMismatch: 14,
  Overflow: 15,
  ProtocolError: 17,
  AuthenticationFailed: 18,
  InvalidBSON: 22,
  NamespaceNotFound: 26,
  CursorNotFound: 43,
  MaxTimeMSExpired: 50,
  CommandNotFound: 59,
  InvalidNamespace: 73,
  ShutdownInProgress: 91,
  ExceededMemoryLimit: 146,
  PrimarySteppedDown: 189,
  ChangeStreamHistoryLost: 286,
  UnsupportedOpQueryCommand: 352,
  TemporarilyUnavailable: 365,
  NotWritablePrimary: 10107,
  InterruptedAtShutdown: 11600,
  Interrupted: 11601,
  InterruptedDueToReplStateChange: 11602,
  NotPrimaryNoSecondaryOk: 13435,
  NotPrimaryOrSecondary: 13436,
  OutOfDiskSpace: 14031,
  Location40323: 40323,
  Location40324: 40324,
  IDLDuplicateField: 40413,
  IDLUnknownField: 40415,
} as const;

export type CodeName = keyof typeof CODE;

const BY_REASON: Record<RefusalReason, CodeName> = {
  'bad-password': 'AuthenticationFailed',
  'address-denied': 'Unauthorized',
  forbidden: 'Unauthorized',
  'too-many-connections': 'TemporarilyUnavailable',
  'limit-exceeded': 'ExceededMemoryLimit',
  'timed-out': 'MaxTimeMSExpired',
  unavailable: 'TemporarilyUnavailable',
  unreachable: 'HostUnreachable',
  terminated: 'Interrupted',
  malformed: 'ProtocolError',
  internal: 'InternalError',
  rejected: 'InternalError',
};

/** A refusal with a code of MongoDB's own. */
export class CommandError extends Refusal {
  constructor(
    readonly codeName: CodeName,
    message: string,
    hint?: string,
  ) {
    super('rejected', message, hint);
  }
}

export type ErrorReply = { ok: 0; errmsg: string; code: number; codeName: CodeName };

/** The protocol has no field for a hint, so it follows the message. */
export function errorOf(refusal: Refusal): ErrorReply {
  const codeName = refusal instanceof CommandError ? refusal.codeName : BY_REASON[refusal.reason];
  const errmsg = refusal.hint ? `${refusal.message}. ${refusal.hint}` : refusal.message;
  return { ok: 0, errmsg, code: CODE[codeName], codeName };
}
