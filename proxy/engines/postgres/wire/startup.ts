import { SQLSTATE, WireError } from '../../../../shared/engines/postgres/sqlstate.js';
import type { Refusal } from '../../../../shared/errors.js';
import { cstring, int32, message } from './encode.js';

/** PostgreSQL's own limit. */
const MAX_STARTUP_BYTES = 10_000;
export const PROTOCOL_3_0 = 3 << 16;
export const CANCEL_REQUEST = 80877102;
export const SSL_REQUEST = 80877103;
const GSSENC_REQUEST = 80877104;

export interface StartupMessage {
  kind: 'startup';
  minorVersion: number;
  /** Read as latin1, which keeps every byte whatever the client's encoding. */
  parameters: Map<string, string>;
  /** Names that start with `_pq_.`: protocol extensions, none of which is supported. */
  extensions: string[];
}

export interface CancelRequest {
  kind: 'cancel';
  /** The process id and the secret, as BackendKeyData gave them. */
  key: Buffer;
}

/** The packets that have no type byte, with which a connection begins. */
export type StartupPacket = StartupMessage | CancelRequest | { kind: 'ssl' | 'gssenc' };

/** The bytes that follow a start-up packet's four of length. */
export function startupBodyLength(header: Buffer): number {
  const length = header.readInt32BE(0);
  if (length < 8 || length > MAX_STARTUP_BYTES) throw malformed('invalid length of startup packet');
  return length - 4;
}

export function parseStartupPacket(body: Buffer): StartupPacket {
  const code = body.readUInt32BE(0);
  if (code === CANCEL_REQUEST) return { kind: 'cancel', key: body.subarray(4) };
  if (code === SSL_REQUEST || code === GSSENC_REQUEST) {
    if (body.length !== 4) throw malformed('invalid length of startup packet');
    return { kind: code === SSL_REQUEST ? 'ssl' : 'gssenc' };
  }
  const [major, minorVersion] = [code >>> 16, code & 0xffff];
  if (major !== 3) {
    const problem = `unsupported frontend protocol ${major}.${minorVersion}: server supports 3.0 to 3.0`;
    throw new WireError(SQLSTATE.featureNotSupported, problem);
  }

  // Each name and value ends in a zero byte, and one more ends the list: that leaves two empty strings last.
  const strings = body.toString('latin1', 4).split('\0');
  const badLayout = 'invalid startup packet layout: expected terminator as last byte';
  if (strings.pop() !== '' || strings.pop() !== '' || strings.length % 2 !== 0) throw malformed(badLayout);
  const startup: StartupMessage = { kind: 'startup', minorVersion, parameters: new Map(), extensions: [] };
  for (let index = 0; index < strings.length; index += 2) {
    const name = strings[index];
    if (!name) throw malformed(badLayout);
    if (name.startsWith('_pq_.')) startup.extensions.push(name);
    else startup.parameters.set(name, strings[index + 1] ?? '');
  }
  return startup;
}

/** Tells a client that asked for more that it gets protocol 3.0, without the extensions named. */
export function negotiateProtocolVersion(extensions: string[]): Buffer {
  return message('v', int32(PROTOCOL_3_0), int32(extensions.length), ...extensions.map((name) => cstring(name)));
}

export function malformed(problem: string): Refusal {
  return new WireError(SQLSTATE.protocolViolation, problem);
}
