import type { Duplex } from 'node:stream';
import { lendClientReads, writeToStream } from '../../pool/lent-bytes.js';
import { Outbox } from '../../wire/outbox.js';
import { Incoming } from './incoming.js';

/** A client that sends more than this ahead of what can be passed on is no longer read. */
const READ_AHEAD_BYTES = 128 << 10;
/** How long a client has to take its last message. */
const LINGER_MS = 2_000;

export interface ClientEvents {
  onInput(): void;
  onDrain(): void;
  onGone(): void;
}

/** The stream to one client, with backpressure both ways. */
export class ClientEnd {
  readonly input = new Incoming();
  readonly output = new Outbox();
  gone = false;
  /** Set whenever the client sends something; reading the clock for that would cost more. */
  spoke = false;
  #paused = false;
  #closed = false;

  constructor(private readonly stream: Duplex) {}

  get congested(): boolean {
    return !this.gone && this.stream.writableNeedDrain;
  }

  listen(events: ClientEvents): void {
    const leave = (): void => {
      if (this.gone) return;
      this.gone = true;
      events.onGone();
    };
    const receive = (chunk: Buffer): void => {
      if (this.#closed) return;
      this.spoke = true;
      this.input.push(chunk);
      events.onInput();
      this.input.giveBack(chunk);
    };
    lendClientReads(this.stream, receive);
    this.stream.on('data', receive);
    this.stream.on('drain', () => events.onDrain());
    this.stream.on('error', leave).on('end', leave).on('close', leave).resume();
    if (this.stream.destroyed) queueMicrotask(leave);
  }

  flush(): void {
    const bytes = this.output.take();
    if (bytes && !this.gone && !this.#closed) writeToStream(this.stream, bytes);
  }

  /** `stalled` is true when input waits for something other than more input. */
  throttle(stalled: boolean): void {
    const pause = stalled && this.input.buffered > READ_AHEAD_BYTES;
    if (pause === this.#paused) return;
    this.#paused = pause;
    if (pause) this.stream.pause();
    else this.stream.resume();
  }

  close(): void {
    this.flush();
    this.#closed = true;
    if (this.gone) return void this.stream.destroy();
    // Closing with input unread would reset the connection, and the client would lose the last message.
    const timer = setTimeout(() => this.stream.destroy(), LINGER_MS).unref();
    this.stream.once('close', () => clearTimeout(timer));
    this.stream.resume().end();
  }
}
