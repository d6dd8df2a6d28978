import type { Duplex } from 'node:stream';
import { flushAfterReads, GATHERED_BYTES } from './gathered-writes.js';
import { Outbox } from './outbox.js';
import { lendClientReads, writeToStream } from './shared-buffers.js';

/** A client that sends more than this ahead of what can be passed on is no longer read. */
const READ_AHEAD_BYTES = 128 << 10;
/** How long a client has to take its last message. */
const LINGER_MS = 2_000;

/** A client is congested once this much waits behind `insertLater`. */
const DELAYED_BYTES = 64 << 10;

/** Output that waits for what must come before it. */
interface Delayed {
  chunks: Buffer[];
  bytes: number;
  due: boolean;
}

export interface ClientEvents {
  onInput(): void;
  onDrain(): void;
  onGone(): void;
}

/** Gathers an engine's messages from the chunks that arrive. */
export interface MessageInput {
  readonly buffered: number;
  push(chunk: Buffer): void;
  /** The chunk was only lent: what is still needed of it must now be copied. */
  giveBack(chunk: Buffer): void;
}

/** The stream to one client, with backpressure both ways. */
export class ClientSocket<Input extends MessageInput> {
  readonly output = new Outbox();
  gone = false;
  /** Set whenever the client sends something; reading the clock for that would cost more. */
  spoke = false;
  #paused = false;
  #closed = false;
  #delayed: Delayed[] | undefined;
  #events: ClientEvents | undefined;

  constructor(
    private readonly stream: Duplex,
    readonly input: Input,
  ) {}

  get congested(): boolean {
    if (this.gone) return false;
    const delayed = this.#delayed?.reduce((sum, { bytes }) => sum + bytes, 0) ?? 0;
    return this.stream.writableNeedDrain || delayed > DELAYED_BYTES;
  }

  listen(events: ClientEvents): void {
    this.#events = events;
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
    if (!bytes || this.gone || this.#closed) return;
    const delayed = this.#delayed?.at(-1);
    if (!delayed) writeToStream(this.stream, bytes);
    else {
      delayed.chunks.push(Buffer.from(bytes));
      delayed.bytes += bytes.length;
    }
  }

  /** For the end of a reply. */
  flushSoon(): void {
    const bytes = this.output.take();
    if (!bytes) return;
    const isSmall = bytes.length <= GATHERED_BYTES;
    this.output.add(isSmall ? Buffer.from(bytes) : bytes);
    if (isSmall) flushAfterReads(this);
    else this.flush();
  }

  /** All output from now on waits for `messages`, and follows them. They must not reject. */
  insertLater(messages: Promise<Buffer | undefined>): void {
    this.flush();
    const delayed: Delayed = { chunks: [], bytes: 0, due: false };
    this.#delayed ??= [];
    this.#delayed.push(delayed);
    void messages.then((first) => {
      if (first) delayed.chunks.unshift(first);
      delayed.due = true;
      this.#release(false);
      if (!this.congested) this.#events?.onDrain();
    });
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
    this.#release(true);
    this.#closed = true;
    if (this.gone) return void this.stream.destroy();
    // Closing with input unread would reset the connection, and the client would lose the last message.
    const timer = setTimeout(() => this.stream.destroy(), LINGER_MS).unref();
    this.stream.once('close', () => clearTimeout(timer));
    this.stream.resume().end();
  }

  #release(all: boolean): void {
    const queue = this.#delayed ?? [];
    const chunks: Buffer[][] = [];
    while (queue[0] && (all || queue[0].due)) chunks.push((queue.shift() as Delayed).chunks);
    if (queue.length === 0) this.#delayed = undefined;
    const bytes = Buffer.concat(chunks.flat());
    if (bytes.length > 0 && !this.gone && !this.#closed) this.stream.write(bytes);
  }
}
