import { SQLSTATE, WireError } from '../../../../shared/engines/postgres/sqlstate.js';
import type { Refusal } from '../../../../shared/errors.js';
import { cstring, int16, int32, message } from './encode.js';

/** The type bytes of the messages that a client sends after login. */
export const FRONTEND = {
  bind: 0x42,
  close: 0x43,
  copyData: 0x64,
  copyDone: 0x63,
  copyFail: 0x66,
  describe: 0x44,
  execute: 0x45,
  flush: 0x48,
  functionCall: 0x46,
  parse: 0x50,
  query: 0x51,
  sync: 0x53,
  terminate: 0x58,
} as const;

/** What a Describe or a Close is about. */
export const TARGET = { statement: 0x53, portal: 0x50 } as const;

/** PostgreSQL tells statements and portals apart by this many bytes of their names. */
const NAME_BYTES = 63;
const BINARY_FORMAT = 1;

export const sync = message('S');
export const flush = message('H');
export const terminate = message('X');

export function query(sql: string): Buffer {
  return message('Q', cstring(sql));
}

/** `definition` is all that follows the name: the text, its terminator and the parameter types. */
export function parse(name: string, definition: string): Buffer {
  return message('P', cstring(name), Buffer.from(definition, 'latin1'));
}

export function untypedDefinition(sql: string): string {
  return `${sql}\0\0\0`;
}

/** Parameters go in binary form, and results come as text. */
export function bind(portal: string, statement: string, parameters: Buffer[] = []): Buffer {
  const values = parameters.flatMap((value) => [int32(value.length), value]);
  const formats = [int16(1), int16(BINARY_FORMAT)];
  return message('B', cstring(portal), cstring(statement), ...formats, int16(parameters.length), ...values, int16(0));
}

/** The same for the unnamed portal and `int4` parameters, in one allocation. */
export function bindIntegers(statement: string, values: readonly number[]): Buffer {
  const bytes = startBind(statement, 9 + 8 * values.length);
  let at = bytes.writeInt32BE(0x1_0000 + BINARY_FORMAT, bytes.writeInt8(0, 6 + statement.length));
  at = bytes.writeInt16BE(values.length, at);
  for (const value of values) at = bytes.writeInt32BE(value, bytes.writeInt32BE(4, at));
  bytes.writeInt16BE(0, at);
  return bytes;
}

/** The Bind at `bytes[start, end)`, whose two names are empty, for `statement` instead. */
export function rebind(statement: string, bytes: Buffer, start: number, end: number): Buffer {
  const rebound = startBind(statement, end - start - 6);
  bytes.copy(rebound, 6 + statement.length, start + 6, end);
  return rebound;
}

/** Leaves `rest` bytes to fill, from the terminator of the statement's name on. */
function startBind(statement: string, rest: number): Buffer {
  const bytes = Buffer.allocUnsafe(6 + statement.length + rest);
  bytes[0] = FRONTEND.bind;
  bytes[bytes.writeInt32BE(bytes.length - 1, 1)] = 0;
  for (let index = 0; index < statement.length; index++) bytes[6 + index] = statement.charCodeAt(index);
  return bytes;
}

export function describe(target: number, name: string): Buffer {
  return message('D', Buffer.of(target), cstring(name));
}

export function execute(portal: string, maxRows = 0): Buffer {
  return message('E', cstring(portal), int32(maxRows));
}

export function close(target: number, name: string): Buffer {
  return message('C', Buffer.of(target), cstring(name));
}

export function malformed(): Refusal {
  return new WireError(SQLSTATE.protocolViolation, 'invalid message format');
}

/** Where the name that starts at `from` has its terminator. */
export function nameEnd(bytes: Buffer, from: number, limit: number): number {
  for (let at = from; at < limit; at++) if (bytes[at] === 0) return at;
  throw malformed();
}

export function nameAt(bytes: Buffer, from: number, end: number): string {
  return from === end ? '' : bytes.toString('latin1', from, Math.min(end, from + NAME_BYTES));
}

/** The parameters of a Bind, given what follows its two names. Null stands for NULL; a cut message gives fewer. */
export function bindParameters(rest: Buffer): (Buffer | null)[] {
  const values: (Buffer | null)[] = [];
  let at = rest.length < 2 ? 0 : 2 + 2 * rest.readUInt16BE(0);
  if (at + 2 > rest.length) return values;
  const count = rest.readUInt16BE(at);
  for (at += 2; values.length < count && at + 4 <= rest.length; ) {
    const size = rest.readInt32BE(at);
    at += 4 + Math.max(size, 0);
    if (at <= rest.length) values.push(size < 0 ? null : rest.subarray(at - size, at));
  }
  return values;
}
