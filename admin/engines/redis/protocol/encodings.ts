/** The small encodings within an RDB file. */
import type { Input } from './input.js';

const SPECIAL = 3;
const COMPRESSED = 3;
const LZF_BEST_RATIO = 88;

export function readLength(input: Input, first = input.byte()): number {
  if (first >> 6 === 0) return first;
  if (first >> 6 === 1) return ((first & 0x3f) << 8) | input.byte();
  return first === 0x80 ? input.take(4).readUInt32BE() : Number(input.take(8).readBigUInt64BE());
}

export function readString(input: Input, decode = true): Buffer {
  const first = input.byte();
  if (first >> 6 !== SPECIAL) return input.take(readLength(input, first));
  if ((first & 0x3f) !== COMPRESSED) {
    const size = 1 << (first & 0x3f);
    return Buffer.from(String(input.take(size).readIntLE(0, size)));
  }
  const [packedSize, size] = [readLength(input), readLength(input)];
  const packed = input.take(packedSize);
  return decode ? unpackLzf(packed, size) : packed;
}

export function skipString(input: Input): void {
  readString(input, false);
}

export function encodeString(text: Buffer): Buffer {
  const head = Buffer.alloc(5, 0x80);
  head.writeUInt32BE(text.length, 1);
  return Buffer.concat([head, text]);
}

function unpackLzf(packed: Buffer, size: number): Buffer {
  if (size > packed.length * LZF_BEST_RATIO) throw new RangeError('A compressed string claims too great a size.');
  const text = Buffer.alloc(size);
  for (let from = 0, to = 0; from < packed.length; ) {
    const control = packed.readUInt8(from++);
    if (control < 32) {
      to += packed.copy(text, to, from, from + control + 1);
      from += control + 1;
      continue;
    }
    const count = 2 + (control >> 5) + (control >> 5 === 7 ? packed.readUInt8(from++) : 0);
    const back = ((control & 0x1f) << 8) + packed.readUInt8(from++) + 1;
    // One by one, since a run may repeat bytes that it writes itself.
    for (const end = to + count; to < end; to++) text[to] = text.readUInt8(to - back);
  }
  return text;
}

export function readListpack(pack: Buffer): (Buffer | string)[] {
  const entries: (Buffer | string)[] = [];
  for (let at = 6; pack.readUInt8(at) !== 0xff; ) {
    const [entry, size] = readListpackEntry(pack.subarray(at));
    entries.push(entry);
    // Each ends with its own size, seven bits to a byte.
    at += size + 1 + [128, 16_383, 2_097_151, 268_435_455].filter((limit) => size >= limit).length;
  }
  return entries;
}

function readListpackEntry(bytes: Buffer): [entry: Buffer | string, size: number] {
  const first = bytes.readUInt8();
  const text = (head: number, size: number): [Buffer, number] => [bytes.subarray(head, head + size), head + size];
  if (first < 0x80) return [String(first), 1];
  if (first < 0xc0) return text(1, first & 0x3f);
  if (first < 0xe0) return [String((bytes.readUInt16BE() << 19) >> 19), 2];
  if (first < 0xf0) return text(2, bytes.readUInt16BE() & 0xfff);
  if (first === 0xf0) return text(5, bytes.readUInt32LE(1));
  if (first === 0xf4) return [String(bytes.readBigInt64LE(1)), 9];
  const size = first - 0xf0 + 1;
  return [String(bytes.readIntLE(1, size)), size + 1];
}

/** Of CRC-64/Jones, reflected: each entry's low half, then its high half. */
const CRC_TABLE = Int32Array.from({ length: 512 }, (_, index) => {
  let crc = BigInt(index >> 1);
  for (let bit = 0; bit < 8; bit++) crc = (crc >> 1n) ^ (crc & 1n ? 0x95ac9329ac4bc9b5n : 0n);
  return Number(BigInt.asIntN(32, index & 1 ? crc >> 32n : crc));
});

/** As a file holds it. It goes on from `before`, the checksum of the bytes that came earlier. */
export function crc64(bytes: Buffer, before?: Buffer): Buffer {
  let [low, high] = [before?.readInt32LE(0) ?? 0, before?.readInt32LE(4) ?? 0];
  for (let at = 0; at < bytes.length; at++) {
    const index = ((low ^ (bytes[at] as number)) & 0xff) << 1;
    low = ((low >>> 8) | (high << 24)) ^ (CRC_TABLE[index] as number);
    high = (high >>> 8) ^ (CRC_TABLE[index + 1] as number);
  }
  const crc = Buffer.allocUnsafe(8);
  crc.writeInt32LE(high, crc.writeInt32LE(low));
  return crc;
}

/** A value as DUMP gives it and RESTORE takes it. */
export function payloadOf(type: number, body: Buffer[], rdbVersion: number): Buffer {
  const payload = Buffer.concat([Buffer.of(type), ...body, Buffer.alloc(10)]);
  const end = payload.writeUInt16LE(rdbVersion, payload.length - 10);
  crc64(payload.subarray(0, end)).copy(payload, end);
  return payload;
}
