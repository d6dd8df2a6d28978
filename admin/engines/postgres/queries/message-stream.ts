const HEADER_BYTES = 5;

export interface MessageHandler {
  /** How much of a message's body to keep. The rest is dropped as it arrives, so no message can fill the memory. */
  bytesToKeep(type: number, length: number): number;
  /** `bytes[start, end)` is what was kept of the body, and is valid only during the call. */
  onMessage(type: number, bytes: Buffer, start: number, end: number): void;
}

/** Cuts a backend's byte stream into messages. Those that lie whole in one chunk are not copied. */
export class MessageStream {
  #header: Buffer | undefined;
  #open: { type: number; kept: Buffer; filled: number; missing: number } | undefined;

  constructor(private readonly handler: MessageHandler) {}

  push(arrived: Buffer): void {
    const chunk = this.#header ? Buffer.concat([this.#header, arrived]) : arrived;
    this.#header = undefined;
    let at = this.#fill(chunk, 0);
    while (chunk.length - at >= HEADER_BYTES) {
      const type = chunk[at] as number;
      const length = chunk.readInt32BE(at + 1) - 4;
      const keep = this.handler.bytesToKeep(type, length);
      at += HEADER_BYTES;
      if (at + length <= chunk.length) {
        this.handler.onMessage(type, chunk, at, at + keep);
        at += length;
      } else {
        this.#open = { type, kept: Buffer.allocUnsafe(keep), filled: 0, missing: length };
        at = this.#fill(chunk, at);
      }
    }
    if (at < chunk.length) this.#header = Buffer.from(chunk.subarray(at));
  }

  #fill(chunk: Buffer, from: number): number {
    const open = this.#open;
    if (!open) return from;
    const end = Math.min(from + open.missing, chunk.length);
    if (open.filled < open.kept.length) open.filled += chunk.copy(open.kept, open.filled, from, end);
    open.missing -= end - from;
    if (open.missing === 0) {
      this.#open = undefined;
      this.handler.onMessage(open.type, open.kept, 0, open.filled);
    }
    return end;
  }
}
