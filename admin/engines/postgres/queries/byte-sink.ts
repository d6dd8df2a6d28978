/** A buffer that grows. Encoders call `reserve`, write into `bytes` and set `length`. */
export class ByteSink {
  bytes: Buffer;
  length = 0;

  constructor(private readonly initialSize = 512) {
    this.bytes = Buffer.allocUnsafe(initialSize);
  }

  /** Makes room for `count` more bytes. The buffer it returns is valid until the next call. */
  reserve(count: number): Buffer {
    if (this.length + count > this.bytes.length) {
      const larger = Buffer.allocUnsafe(Math.max(this.bytes.length * 2, this.length + count));
      this.bytes.copy(larger, 0, 0, this.length);
      this.bytes = larger;
    }
    return this.bytes;
  }

  byte(value: number): void {
    this.reserve(1)[this.length++] = value;
  }

  append(source: Buffer, start = 0, end = source.length): void {
    const target = this.reserve(end - start);
    let at = this.length;
    // Most values are short, and a native copy costs more to start than this loop takes.
    if (end - start > 64) at += source.copy(target, at, start, end);
    else for (let index = start; index < end; index++) target[at++] = source[index] as number;
    this.length = at;
  }

  write(text: string): void {
    this.length += this.reserve(Buffer.byteLength(text)).write(text, this.length);
  }

  toString(): string {
    return this.bytes.toString('utf8', 0, this.length);
  }

  /** Hands over what was written, and starts again. */
  take(): Buffer {
    const taken = this.bytes.subarray(0, this.length);
    this.bytes = Buffer.allocUnsafe(this.initialSize);
    this.length = 0;
    return taken;
  }
}
