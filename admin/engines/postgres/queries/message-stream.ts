import { CONTINUED, HEADER_BYTES, MessageReader } from '../../../../shared/engines/postgres/message-reader.js';

export interface MessageHandler {
  /** How much of a message's body to keep. The rest is dropped as it arrives, so no message can fill the memory. */
  bytesToKeep(type: number, length: number): number;
  /** `bytes[start, end)` is what was kept of the body, and is valid only during the call. */
  onMessage(type: number, bytes: Buffer, start: number, end: number): void;
}

/** Hands each message of a backend's stream to a handler. */
export class MessageStream {
  readonly #reader = new MessageReader();
  /** The handler is asked once for each message, however many chunks it takes. */
  #keep: number | undefined;

  constructor(private readonly handler: MessageHandler) {}

  push(chunk: Buffer): void {
    const reader = this.#reader;
    for (reader.push(chunk); reader.next(); reader.consume()) {
      if (reader.type === CONTINUED) continue;
      this.#keep ??= this.handler.bytesToKeep(reader.type, reader.length - HEADER_BYTES);
      if (!reader.gather(HEADER_BYTES + this.#keep)) return;
      const start = reader.start + HEADER_BYTES;
      this.handler.onMessage(reader.type, reader.bytes, start, start + this.#keep);
      this.#keep = undefined;
    }
  }
}
