import type { ClientSocket, MessageInput } from '../../sockets/client-socket.js';

/** Some drivers write a whole pipeline before they read, so this much may wait for one client. */
const MAX_BACKLOG_BYTES = 32 << 20;
const PIECE_BYTES = 64 << 10;

/** Replies on their way to one client. They go piece by piece, which tells a slow reader from one that has stopped. */
export class Output {
  backlog = 0;
  /** When the client last took something, or began to be behind. */
  movedAt = 0;
  #waiting: Buffer[] = [];
  #next = 0;
  #dropped = false;

  constructor(private readonly socket: ClientSocket<MessageInput>) {}

  get full(): boolean {
    return this.backlog > MAX_BACKLOG_BYTES;
  }

  add(bytes: Buffer, start = 0, end = bytes.length): void {
    if (end > start && !this.#dropped) this.socket.output.add(bytes, start, end);
  }

  flush(): void {
    const { socket } = this;
    if (this.backlog === 0 && !socket.congested && socket.output.size <= PIECE_BYTES * 2) return void socket.flush();
    const bytes = socket.output.take();
    if (socket.gone) return void this.drop();
    if (this.backlog === 0) this.movedAt = performance.now();
    // Copies, since a few bytes would keep alive a chunk that is mostly other clients'.
    for (let at = 0; bytes && at < bytes.length; at += PIECE_BYTES) {
      this.#waiting.push(Buffer.from(bytes.subarray(at, at + PIECE_BYTES)));
    }
    this.backlog += bytes?.length ?? 0;
    while (this.backlog > 0 && !socket.congested) this.#sendPiece();
  }

  /** What waits, and all that follows. */
  drop(): void {
    this.#dropped = true;
    this.#waiting = [];
    this.#next = this.backlog = 0;
  }

  #sendPiece(): void {
    for (const goal = Math.max(this.backlog - PIECE_BYTES, 0); this.backlog > goal; ) {
      const piece = this.#waiting[this.#next++] as Buffer;
      this.socket.output.add(piece);
      this.backlog -= piece.length;
    }
    this.socket.flush();
    this.movedAt = performance.now();
    if (this.#next * 2 < this.#waiting.length) return;
    this.#waiting = this.#waiting.slice(this.#next);
    this.#next = 0;
  }
}
