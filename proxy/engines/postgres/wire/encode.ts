/** The building blocks of messages in both directions. */

export function int16(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(2);
  bytes.writeUInt16BE(value);
  return bytes;
}

export function int32(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(4);
  bytes.writeUInt32BE(value >>> 0);
  return bytes;
}

/** Text in a client's own encoding is held as latin1, which keeps every byte. */
export function cstring(text: string, encoding: 'utf8' | 'latin1' = 'latin1'): Buffer {
  return Buffer.from(`${text}\0`, encoding);
}

export function message(type: string, ...parts: Buffer[]): Buffer {
  const bytes = Buffer.concat([Buffer.allocUnsafe(5), ...parts]);
  bytes[0] = type.charCodeAt(0);
  bytes.writeInt32BE(bytes.length - 1, 1);
  return bytes;
}
