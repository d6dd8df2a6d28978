/** The reflected ECMA polynomial. Node has no 64-bit checksum, and BigInt is too slow for each byte. */
const POLYNOMIAL = 0xc96c5795d7870f42n;

const [HIGH, LOW] = [new Int32Array(256), new Int32Array(256)];
for (let byte = 0; byte < 256; byte++) {
  let value = BigInt(byte);
  for (let bit = 0; bit < 8; bit++) value = (value >> 1n) ^ (value & 1n ? POLYNOMIAL : 0n);
  [HIGH[byte], LOW[byte]] = [Number(value >> 32n), Number(value & 0xffffffffn)];
}

/** The checksum that an archive has of each collection's documents. */
export class Crc64 {
  #high = -1;
  #low = -1;

  update(bytes: Uint8Array): void {
    let [high, low] = [this.#high, this.#low];
    for (let at = 0; at < bytes.length; at++) {
      const index = (low ^ (bytes[at] as number)) & 0xff;
      low = ((low >>> 8) | (high << 24)) ^ (LOW[index] as number);
      high = (high >>> 8) ^ (HIGH[index] as number);
    }
    [this.#high, this.#low] = [high, low];
  }

  /** Signed, as BSON holds it. */
  get value(): bigint {
    return (BigInt(~this.#high) << 32n) | BigInt(~this.#low >>> 0);
  }
}
