/** A packet starts with three bytes of length and a sequence number. */
export const HEADER_BYTES = 4;
/** A packet of this length is continued by the next. */
export const MAX_PAYLOAD = 0xff_ffff;

export class MalformedPacket extends Error {
  constructor() {
    super('Malformed communication packet.');
  }
}

/** The length of the payload whose header starts at `at`. */
export function lengthAt(bytes: Buffer, at: number): number {
  return (bytes[at] as number) | ((bytes[at + 1] as number) << 8) | ((bytes[at + 2] as number) << 16);
}

export function packetCount(payloadLength: number): number {
  return Math.floor(payloadLength / MAX_PAYLOAD) + 1;
}

/** A message as one packet, or as several if it is long. */
export function frame(payload: Buffer, sequence = 0): Buffer {
  const count = packetCount(payload.length);
  const framed = Buffer.allocUnsafe(payload.length + count * HEADER_BYTES);
  for (let index = 0; index < count; index++) {
    const at = index * (MAX_PAYLOAD + HEADER_BYTES);
    const length = payload.copy(framed, at + HEADER_BYTES, index * MAX_PAYLOAD, (index + 1) * MAX_PAYLOAD);
    framed.writeUIntLE(length, at, 3);
    framed[at + 3] = sequence + index;
  }
  return framed;
}

/** The messages in bytes that hold whole ones only. */
export function unframe(bytes: Buffer): Buffer[] {
  const messages: Buffer[] = [];
  let parts: Buffer[] = [];
  for (let at = 0; at < bytes.length; ) {
    const length = bytes.readUIntLE(at, 3);
    at += HEADER_BYTES + length;
    parts.push(bytes.subarray(at - length, at));
    if (length === MAX_PAYLOAD) continue;
    messages.push(parts.length === 1 ? (parts[0] as Buffer) : Buffer.concat(parts));
    parts = [];
  }
  return messages;
}

export function integer(value: number, bytes: 1 | 2 | 3 | 4): Buffer {
  const encoded = Buffer.allocUnsafe(bytes);
  encoded.writeUIntLE(value, 0, bytes);
  return encoded;
}

export function lengthEncoded(value: number): Buffer {
  if (value < 0xfb) return Buffer.of(value);
  if (value <= 0xffff) return Buffer.concat([Buffer.of(0xfc), integer(value, 2)]);
  if (value <= 0xff_ffff) return Buffer.concat([Buffer.of(0xfd), integer(value, 3)]);
  return Buffer.concat([Buffer.of(0xfe), integer(value, 4), Buffer.alloc(4)]);
}

export function withLength(bytes: Buffer): Buffer {
  return Buffer.concat([lengthEncoded(bytes.length), bytes]);
}

export function terminated(text: string): Buffer {
  return Buffer.from(`${text}\0`);
}

/** How many bytes the length-encoded integer that starts with `first` takes. */
export function encodedSize(first: number): number {
  return first < 0xfc ? 1 : first === 0xfc ? 3 : first === 0xfd ? 4 : 9;
}

/** Reads a message's fields in turn. Reading past its end throws `MalformedPacket`. */
export class Fields {
  constructor(
    private readonly payload: Buffer,
    public at = 0,
  ) {}

  get done(): boolean {
    return this.at >= this.payload.length;
  }

  bytes(count: number): Buffer {
    if (count > this.payload.length - this.at) throw new MalformedPacket();
    this.at += count;
    return this.payload.subarray(this.at - count, this.at);
  }

  integer(bytes: 1 | 2 | 3 | 4): number {
    return this.bytes(bytes).readUIntLE(0, bytes);
  }

  bigLengthEncoded(): bigint {
    const first = this.integer(1);
    const size = encodedSize(first) - 1;
    if (size === 8) return this.bytes(8).readBigUInt64LE();
    return BigInt(size === 0 ? first : this.integer(size as 2 | 3));
  }

  lengthEncoded(): number {
    return (this.payload[this.at] as number) < 0xfb ? this.integer(1) : Number(this.bigLengthEncoded());
  }

  withLength(): Buffer {
    return this.bytes(this.lengthEncoded());
  }

  /** A value in a row of text. */
  nullable(): Buffer | null {
    if (this.payload[this.at] !== 0xfb) return this.withLength();
    this.at++;
    return null;
  }

  /** The message's end may stand for the zero byte. */
  terminated(): string {
    const zero = this.payload.indexOf(0, this.at);
    const text = (zero < 0 ? this.rest() : this.bytes(zero - this.at)).toString();
    if (zero >= 0) this.at++;
    return text;
  }

  rest(): Buffer {
    return this.bytes(this.payload.length - this.at);
  }
}
