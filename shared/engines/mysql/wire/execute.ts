import { TYPE } from './constants.js';
import { Fields, MalformedPacket } from './packets.js';

/** The command, the statement's id, the cursor's flags and the count of iterations. */
const FIXED_BYTES = 10;
const UNSIGNED = 0x80;
const INTEGER_BYTES: Readonly<Record<number, number>> = {
  [TYPE.tiny]: 1,
  [TYPE.short]: 2,
  [TYPE.year]: 2,
  [TYPE.int24]: 4,
  [TYPE.long]: 4,
  [TYPE.longLong]: 8,
};

/** A number is given as its literal, a date as a string, and only a blob as bytes. */
export type BoundValue = null | string | Buffer | { literal: string };

/** Where COM_STMT_EXECUTE says whether its parameters' types follow. If not, they are those sent last. */
function typesFlagAt(count: number): number {
  return FIXED_BYTES + ((count + 7) >> 3);
}

/** Two bytes for each parameter, as latin1. */
export function typesIn(execute: Buffer, count: number): string | undefined {
  const at = typesFlagAt(count);
  return count > 0 && execute[at] ? execute.toString('latin1', at + 1, at + 1 + 2 * count) : undefined;
}

export function withTypes(execute: Buffer, types: string): Buffer {
  const at = typesFlagAt(types.length / 2);
  return Buffer.concat([execute.subarray(0, at), Buffer.of(1), Buffer.from(types, 'latin1'), execute.subarray(at + 1)]);
}

/** `longData` has the values that were sent ahead, which the message leaves out. */
export function boundValues(execute: Buffer, types: string, longData?: ReadonlyMap<number, Buffer[]>): BoundValue[] {
  const count = types.length >> 1;
  const fields = new Fields(execute, typesFlagAt(count) + 1 + (typesIn(execute, count)?.length ?? 0));
  return Array.from({ length: count }, (_, index) => {
    const type = types.charCodeAt(2 * index);
    const sentAhead = longData?.get(index);
    if (sentAhead) return asBytesOrText(type, Buffer.concat(sentAhead));
    const isNull = ((execute[FIXED_BYTES + (index >> 3)] ?? 0) >> (index & 7)) & 1;
    return isNull || type === TYPE.null
      ? null
      : readValue(fields, type, (types.charCodeAt(2 * index + 1) & UNSIGNED) > 0);
  });
}

export function readValue(fields: Fields, type: number, unsigned: boolean): BoundValue {
  const size = INTEGER_BYTES[type];
  if (size) {
    const value = Buffer.concat([fields.bytes(size)], 8).readBigUInt64LE();
    return { literal: String(unsigned ? value : BigInt.asIntN(8 * size, value)) };
  }
  if (type === TYPE.float) return { literal: fields.bytes(4).readFloatLE().toExponential() };
  if (type === TYPE.double) return { literal: fields.bytes(8).readDoubleLE().toExponential() };
  const bytes = fields.withLength();
  if (type === TYPE.time) return timeOf(Buffer.concat([bytes], 12));
  if (type === TYPE.date) return dateOf(Buffer.concat([bytes], 11)).slice(0, 10);
  if (type === TYPE.dateTime || type === TYPE.timestamp) return dateOf(Buffer.concat([bytes], 11));
  if (type !== TYPE.decimal && type !== TYPE.newDecimal) return asBytesOrText(type, bytes);
  if (!/^[-+\d.eE]+$/.test(bytes.toString())) throw new MalformedPacket();
  return { literal: bytes.toString() };
}

function asBytesOrText(type: number, bytes: Buffer): BoundValue {
  const text = bytes.toString();
  const isBlob = type >= TYPE.tinyBlob && type <= TYPE.blob;
  return isBlob || !bytes.equals(Buffer.from(text)) ? bytes : text;
}

const pad = (value: number | undefined, digits = 2): string => String(value).padStart(digits, '0');

function clockOf(hours: number, rest: Buffer): string {
  const microseconds = rest.readUInt32LE(2);
  return `${pad(hours)}:${pad(rest[0])}:${pad(rest[1])}${microseconds ? `.${pad(microseconds, 6)}` : ''}`;
}

function dateOf(bytes: Buffer): string {
  const day = `${pad(bytes.readUInt16LE(0), 4)}-${pad(bytes[2])}-${pad(bytes[3])}`;
  return `${day} ${clockOf(bytes.readUInt8(4), bytes.subarray(5))}`;
}

function timeOf(bytes: Buffer): string {
  return (bytes[0] ? '-' : '') + clockOf(bytes.readUInt32LE(1) * 24 + bytes.readUInt8(5), bytes.subarray(6));
}
