import { HEADER_BYTES, MAX_PAYLOAD } from '../../../../shared/engines/mysql/wire/packets.js';
import { type PacketKind, type ReplyReader, TELLING_BYTES } from '../../../../shared/engines/mysql/wire/reply.js';

export interface MessageHandler {
  /** Asked for each packet of a row. What is not wanted is dropped as it arrives, so no row can fill the memory. */
  wantsRow(bytes: number, continues: boolean): boolean;
  onMessage(kind: PacketKind, payload: Buffer): void;
}

/** Joins a server's packets into messages. */
export class MessageStream {
  /** The start of a packet, too short yet to tell what it is. */
  #unread: Buffer = Buffer.alloc(0);
  #kind: PacketKind = 'ok';
  /** Undefined while a message is being dropped. */
  #parts: Buffer[] | undefined;
  #packetBytesLeft = 0;
  #continued = false;

  constructor(
    private readonly reply: ReplyReader,
    private readonly handler: MessageHandler,
  ) {}

  push(chunk: Buffer): void {
    const bytes = this.#unread.length > 0 ? Buffer.concat([this.#unread, chunk]) : chunk;
    let at = 0;
    while (at < bytes.length) {
      if (this.#packetBytesLeft === 0) {
        if (!this.#startPacket(bytes, at)) break;
        at += HEADER_BYTES;
      }
      const end = Math.min(at + this.#packetBytesLeft, bytes.length);
      // The sender may use its chunk again.
      this.#parts?.push(Buffer.from(bytes.subarray(at, end)));
      this.#packetBytesLeft -= end - at;
      at = end;
      if (this.#packetBytesLeft > 0 || this.#continued || !this.#parts) continue;
      const parts = this.#parts.splice(0);
      this.handler.onMessage(this.#kind, parts.length === 1 ? (parts[0] as Buffer) : Buffer.concat(parts));
    }
    this.#unread = Buffer.from(bytes.subarray(at));
  }

  #startPacket(bytes: Buffer, at: number): boolean {
    const arrived = bytes.length - at - HEADER_BYTES;
    if (arrived < 0) return false;
    const length = bytes.readUIntLE(at, 3);
    if (!this.#continued) {
      if (arrived < Math.min(length, TELLING_BYTES)) return false;
      this.#kind = this.reply.read(bytes, at + HEADER_BYTES, length);
      this.#parts = [];
    }
    if (this.#kind === 'row' && !this.handler.wantsRow(length, this.#continued)) this.#parts = undefined;
    this.#packetBytesLeft = length;
    this.#continued = length === MAX_PAYLOAD;
    return true;
  }
}
