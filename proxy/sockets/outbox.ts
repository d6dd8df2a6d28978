/** Collects what one read gives rise to, so that it leaves in one write. Neighbouring ranges merge without a copy. */
export class Outbox {
  /** In bytes. */
  size = 0;
  #parts: Buffer[] = [];
  #bytes: Buffer | undefined;
  #start = 0;
  #end = 0;

  get empty(): boolean {
    return this.#bytes === undefined;
  }

  add(bytes: Buffer, start = 0, end = bytes.length): void {
    if (bytes !== this.#bytes || start !== this.#end) {
      if (this.#bytes) this.#parts.push(this.#range(this.#bytes));
      this.#bytes = bytes;
      this.#start = start;
    }
    this.#end = end;
    this.size += end - start;
  }

  take(): Buffer | undefined {
    if (!this.#bytes) return undefined;
    const last = this.#range(this.#bytes);
    this.#bytes = undefined;
    this.size = 0;
    if (this.#parts.length === 0) return last;
    const parts = this.#parts;
    this.#parts = [];
    parts.push(last);
    return Buffer.concat(parts);
  }

  #range(bytes: Buffer): Buffer {
    return this.#end - this.#start === bytes.length ? bytes : bytes.subarray(this.#start, this.#end);
  }
}
