import { sqlstateOf } from '../../../../shared/engines/postgres/sqlstate.js';
import type { Refusal } from '../../../../shared/errors.js';
import { cstring, int32, message } from './encode.js';

/** The type bytes of the messages that a server sends. */
export const BACKEND = {
  authentication: 0x52,
  backendKeyData: 0x4b,
  bindComplete: 0x32,
  closeComplete: 0x33,
  commandComplete: 0x43,
  copyData: 0x64,
  copyInResponse: 0x47,
  copyOutResponse: 0x48,
  dataRow: 0x44,
  emptyQueryResponse: 0x49,
  errorResponse: 0x45,
  noData: 0x6e,
  noticeResponse: 0x4e,
  notificationResponse: 0x41,
  parameterDescription: 0x74,
  parameterStatus: 0x53,
  parseComplete: 0x31,
  portalSuspended: 0x73,
  readyForQuery: 0x5a,
  rowDescription: 0x54,
} as const;

export const TRANSACTION = { idle: 0x49, open: 0x54, failed: 0x45 } as const;

export const authenticationOk = message('R', int32(0));

export function authenticationSasl(mechanisms: readonly string[]): Buffer {
  return message('R', int32(10), ...mechanisms.map((name) => cstring(name)), cstring(''));
}

export function authenticationSaslContinue(data: string): Buffer {
  return message('R', int32(11), Buffer.from(data));
}

export function authenticationSaslFinal(data: string): Buffer {
  return message('R', int32(12), Buffer.from(data));
}

export function parameterStatus(name: string, value: string): Buffer {
  return message('S', cstring(name), cstring(value));
}

/** `key` is the process id and the secret, as they come back in a CancelRequest. */
export function backendKeyData(key: Buffer): Buffer {
  return message('K', key);
}

export function readyForQuery(status: number): Buffer {
  return message('Z', Buffer.of(status));
}

export const parseComplete = message('1');

/** `routine` names the place in PostgreSQL that raises such an error, for the drivers that go by it. */
export function errorResponse(error: Refusal, severity: 'ERROR' | 'FATAL', routine?: string): Buffer {
  const fields = [`S${severity}`, `V${severity}`, `C${sqlstateOf(error)}`, `M${error.message}`];
  if (error.hint) fields.push(`H${error.hint}`);
  if (routine) fields.push(`R${routine}`);
  return message('E', ...fields.map((field) => cstring(field.replaceAll('\0', ''), 'utf8')), cstring(''));
}

export interface ServerError {
  fatal: boolean;
  sqlstate: string;
  message: string;
}

/** Reads the body of an ErrorResponse, or the start of one. */
export function readError(body: Buffer): ServerError {
  const fields = body.toString().split('\0');
  const field = (code: string): string => fields.find((text) => text.startsWith(code))?.slice(1) ?? '';
  return { fatal: field('V') !== 'ERROR', sqlstate: field('C'), message: field('M') };
}

export function readParameterStatus(body: Buffer): [name: string, value: string] {
  const [name = '', value = ''] = body.toString('latin1').split('\0');
  return [name, value];
}

export function readDataRow(body: Buffer): (string | null)[] {
  const values: (string | null)[] = [];
  for (let at = 2; at < body.length; ) {
    const size = body.readInt32BE(at);
    at += 4 + Math.max(size, 0);
    values.push(size < 0 ? null : body.toString('latin1', at - size, at));
  }
  return values;
}

export interface Column {
  name: string;
  type: number;
  modifier: number;
}

export function readRowDescription(body: Buffer): Column[] {
  const columns: Column[] = [];
  for (let at = 2; at < body.length; ) {
    const end = body.indexOf(0, at);
    const name = body.toString('latin1', at, end);
    columns.push({ name, type: body.readUInt32BE(end + 7), modifier: body.readInt32BE(end + 13) });
    at = end + 19;
  }
  return columns;
}

export function readParameterDescription(body: Buffer): number[] {
  return Array.from({ length: body.readUInt16BE(0) }, (_, index) => body.readUInt32BE(2 + 4 * index));
}
