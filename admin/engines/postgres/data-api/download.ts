import type { ServerResponse } from 'node:http';
import { DataApiError } from '../../../data-api/failures.js';
import { ByteSink } from '../queries/byte-sink.js';
import type { Session } from '../queries/session.js';
import { timedOut } from './failures.js';

const CHUNK_BYTES = 64 * 1024;
const CHECK_EVERY_MS = 100;
/** A reader that takes nothing for this long gives its backend back. */
const STALLED_READER_MS = 60_000;

/**
 * The body of an export. It holds the database back while the reader is behind, and counts only the rest of the
 * time against the timeout, so that a slow download of a quick query is not cut off.
 */
export class Download {
  readonly out = new ByteSink(2 * CHUNK_BYTES);
  readonly #timer: NodeJS.Timeout;
  #deadline: number;
  #pausedAt: number | undefined;

  constructor(
    private readonly outgoing: ServerResponse,
    private readonly session: Session,
    private readonly headers: Record<string, string>,
    private readonly timeoutMs: number,
  ) {
    this.#deadline = performance.now() + timeoutMs;
    this.#timer = setInterval(() => this.#check(), CHECK_EVERY_MS);
    outgoing.on('drain', () => {
      this.#deadline += performance.now() - (this.#pausedAt ?? performance.now());
      this.#pausedAt = undefined;
      session.resume();
    });
  }

  /** Call it between rows. Nothing is sent before a chunk is full, so an early failure still gets a proper reply. */
  sendIfFull(): void {
    if (this.out.length < CHUNK_BYTES) return;
    if (!this.outgoing.headersSent) this.outgoing.writeHead(200, this.headers);
    if (this.outgoing.write(this.out.take())) return;
    this.#pausedAt ??= performance.now();
    this.session.pause();
  }

  finish(): void {
    if (!this.outgoing.headersSent) this.outgoing.writeHead(200, this.headers);
    this.outgoing.end(this.out.take());
  }

  stop(): void {
    clearInterval(this.#timer);
    this.session.resume();
  }

  #check(): void {
    const now = performance.now();
    if (this.#pausedAt === undefined) {
      if (now > this.#deadline) this.session.abort(timedOut(this.timeoutMs));
    } else if (now - this.#pausedAt > STALLED_READER_MS) {
      this.session.abort(new DataApiError('bad_request', 'The download stalled; read it without long pauses.'));
    }
  }
}

/**
 * Ends a download that has begun, and failed. The connection is cut before the last chunk, which any HTTP client
 * reports. `lastLine` is for those behind a proxy that hides this.
 */
export function breakOff(outgoing: ServerResponse, lastLine: string): void {
  const cut = setTimeout(() => outgoing.destroy(), STALLED_READER_MS).unref();
  outgoing.once('close', () => clearTimeout(cut));
  outgoing.write(lastLine, () => outgoing.destroy());
}
