import { Refusal, type RefusalReason } from '../../errors.js';
import type { ErrorMessage } from './wire/messages.js';

type Code = readonly [errno: number, sqlstate: string];

/** The errors of MySQL's that the proxy raises or looks for. */
export const ER = {
  outOfResources: [1041, 'HY000'],
  tooManyConnections: [1040, '08004'],
  badHandshake: [1043, '08S01'],
  databaseDenied: [1044, '42000'],
  accessDenied: [1045, '28000'],
  unknownCommand: [1047, '08S01'],
  shutdown: [1053, '08S01'],
  syntax: [1064, '42000'],
  unknownThread: [1094, 'HY000'],
  notOwnerOfThread: [1095, 'HY000'],
  tooBigSelect: [1104, '42000'],
  tableFull: [1114, 'HY000'],
  hostDenied: [1130, 'HY000'],
  commandDenied: [1142, '42000'],
  noSuchTable: [1146, '42S02'],
  packetTooLarge: [1153, '08S01'],
  packetsOutOfOrder: [1156, '08S01'],
  lockOrTransaction: [1192, 'HY000'],
  privilegeNeeded: [1227, '42000'],
  unknownStatement: [1243, 'HY000'],
  oldClient: [1251, '08004'],
  interrupted: [1317, '70100'],
  noCursor: [1421, 'HY000'],
  unreachable: [1429, 'HY000'],
  tooManyStatements: [1461, '42000'],
  readOnlyTransaction: [1792, '25006'],
  internal: [1815, 'HY000'],
  malformedPacket: [1835, 'HY000'],
  timeout: [3024, 'HY000'],
  offline: [3032, 'HY000'],
  tlsRequired: [3159, 'HY000'],
  idleTooLong: [4031, 'HY000'],
} as const satisfies Record<string, Code>;

const BY_REASON: Record<RefusalReason, Code> = {
  'bad-password': ER.accessDenied,
  'address-denied': ER.hostDenied,
  forbidden: ER.databaseDenied,
  'too-many-connections': ER.tooManyConnections,
  'limit-exceeded': ER.outOfResources,
  'timed-out': ER.timeout,
  unavailable: ER.offline,
  unreachable: ER.unreachable,
  terminated: ER.shutdown,
  malformed: ER.malformedPacket,
  internal: ER.internal,
  rejected: ER.internal,
};

/** A refusal with a code of MySQL's own. */
export class MysqlError extends Refusal {
  constructor(
    readonly codes: Code,
    message: string,
    hint?: string,
  ) {
    super(codes[0] === ER.tooManyConnections[0] ? 'too-many-connections' : 'rejected', message, hint);
  }
}

/** The protocol has no field for a hint, so it follows the message. */
export function errorOf(refusal: Refusal): ErrorMessage {
  const [errno, sqlstate] = refusal instanceof MysqlError ? refusal.codes : BY_REASON[refusal.reason];
  return { errno, sqlstate, message: refusal.hint ? `${refusal.message}. ${refusal.hint}` : refusal.message };
}
