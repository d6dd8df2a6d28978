import type { Socket } from 'node:net';
import { openSocket } from '../../../shared/engines/redis/reach.js';
import {
  decode,
  encode,
  type Protocol,
  RedisError,
  ReplyScanner,
  TYPE,
  type Value,
} from '../../../shared/engines/redis/resp.js';
import { type Login, loginName, loginPassword } from '../../../shared/engines/redis/roles.js';
import type { PhysicalDatabase } from '../../routing/route.js';
import { flushAfterReads } from '../../sockets/gathered-writes.js';
import { writeToServer } from '../../sockets/shared-buffers.js';

const OUTPUT_BYTES = 8 << 10;
/** Up to this size a loop copies faster than a call does. */
const SHORT_BYTES = 96;
const LOGIN_WITHIN_MS = 10_000;

/** Whoever waits for replies. */
export interface Caller {
  /** Part of a reply that is passed on as it arrives. */
  onBytes(chunk: Buffer, start: number, end: number): void;
  /** `whole` is the reply if it is an error or was to be gathered. Any other has gone to `onBytes`. */
  onReply(sent: Sent, whole: Buffer | undefined, now: number): void;
  /** No more replies for this caller have arrived. */
  onPause(): void;
  onLost(sent: Sent): void;
}

/** A command that awaits its reply. */
export interface Sent {
  readonly caller: Caller;
  /** For the statistics. Empty for the proxy's own. */
  readonly label: string;
  readonly at: number;
  /** Has the reply gathered, and gives what the client is to get instead. */
  readonly rewrite: Rewrite | undefined;
  /** Called once it is answered or lost. */
  readonly done: (() => void) | undefined;
}

export type Rewrite = (reply: Buffer) => Buffer;

/** The one user of a backend that is not shared. */
export interface Listener {
  /** Whether an array may be a message, as it may in RESP2. */
  readonly expectsMessages: boolean;
  /** Sees each push, and each array while messages are expected. True if it is a command's reply after all. */
  onMessage(message: Buffer): boolean;
  onPause(): void;
  onClosed(): void;
}

export class BackendLost extends Error {}

/** One pipelined connection to a server. All that is sent in one turn of the event loop leaves in one write. */
export class Backend {
  /** The server's id for it. */
  id = 0;
  /** False once it takes no more commands from new callers. */
  accepts = true;
  closed = false;
  listener: Listener | undefined;
  /** Of the reply that is being gathered. */
  gatheredBytes = 0;
  readonly #scanner = new ReplyScanner();
  #queue: (Sent | undefined)[] = [];
  #head = 0;
  #midReply = false;
  #gathered: Buffer[] | undefined;
  #output = Buffer.allocUnsafeSlow(OUTPUT_BYTES);
  #outputBytes = 0;
  #pausedBy = 0;

  static async open(database: PhysicalDatabase, login: Login, protocol: Protocol): Promise<Backend> {
    const backend = new Backend(await openSocket(database));
    const credentials = [loginName(database.name, login), loginPassword(database.secret, login)];
    const timer = setTimeout(() => backend.close(), LOGIN_WITHIN_MS).unref();
    try {
      const hello = (await backend.ask('HELLO', String(protocol), 'AUTH', ...credentials)) as Value[];
      backend.id = Number(hello[hello.indexOf('id') + 1]);
      return backend;
    } catch (error) {
      backend.close();
      throw error;
    } finally {
      clearTimeout(timer);
    }
  }

  private constructor(readonly socket: Socket) {
    socket.setKeepAlive(true, 15_000).unref();
    socket.on('data', (chunk: Buffer) => this.#receive(chunk));
    socket.on('close', () => this.close()).resume();
  }

  get idle(): boolean {
    return this.#head === this.#queue.length;
  }

  /** The server is not reading. */
  get congested(): boolean {
    return this.socket.writableLength > 1 << 20;
  }

  /** The bytes are copied. */
  send(sent: Sent, bytes: Buffer, start = 0, end = bytes.length): void {
    if (this.closed) return void queueMicrotask(() => sent.caller.onLost(sent));
    this.#queue.push(sent);
    let at = this.#outputBytes;
    if (at === 0) flushAfterReads(this);
    this.#outputBytes += end - start;
    if (this.#outputBytes > this.#output.length) {
      const larger = Buffer.allocUnsafeSlow(Math.max(this.#outputBytes, this.#output.length * 2));
      this.#output.copy(larger, 0, 0, at);
      this.#output = larger;
    }
    const output = this.#output;
    if (end - start > SHORT_BYTES) bytes.copy(output, at, start, end);
    else for (let from = start; from < end; from++) output[at++] = bytes[from] as number;
  }

  /** For the proxy's own commands. Rejects with `BackendLost`. */
  call(command: string[] | Buffer): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      const caller: Caller = {
        onBytes() {},
        onReply: (_, whole) => resolve(whole as Buffer),
        onPause() {},
        onLost: () => reject(new BackendLost('The connection to the server was lost.')),
      };
      this.send(
        { caller, label: '', at: 0, rewrite: (reply) => reply, done: undefined },
        Array.isArray(command) ? encode(command) : command,
      );
    });
  }

  /** The same, decoded. It also rejects with the server's `RedisError`. */
  async ask(...words: string[]): Promise<Value> {
    const value = decode(await this.call(words));
    if (value instanceof RedisError) throw value;
    return value;
  }

  /** Stops reading, for a client that is behind. Returns the way to go on. */
  pause(): () => void {
    if (this.#pausedBy++ === 0) this.socket.pause();
    return () => void (--this.#pausedBy === 0 && this.socket.resume());
  }

  /** Whoever waits for a reply is told. */
  close(): void {
    if (this.closed) return;
    this.closed = true;
    this.accepts = false;
    this.socket.destroy();
    const lost = this.#queue.slice(this.#head);
    this.#queue = [];
    this.#head = 0;
    for (const sent of lost) sent?.caller.onLost(sent);
    this.listener?.onClosed();
  }

  flush(): void {
    if (!this.closed) writeToServer(this.socket, this.#output.subarray(0, this.#outputBytes));
    this.#outputBytes = 0;
    // What the kernel did not take still lies in this buffer.
    if (this.socket.writableLength > 0 || this.#output.length > 256 << 10) {
      this.#output = Buffer.allocUnsafeSlow(OUTPUT_BYTES);
    }
  }

  #receive(chunk: Buffer): void {
    const now = performance.now();
    let last: Caller | undefined;
    for (let at = 0; at < chunk.length && !this.closed; ) {
      const sent = this.#queue[this.#head];
      if (sent && sent.caller !== last) {
        last?.onPause();
        last = sent.caller;
        if (this.closed) return;
      }
      if (!this.#midReply && (!sent || sent.rewrite || this.#mustGather(chunk[at]))) this.#gathered = [];
      const end = this.#scanner.scan(chunk, at);
      const stop = end < 0 ? chunk.length : end;
      if (this.#gathered) {
        this.#gathered.push(chunk.subarray(at, stop));
        this.gatheredBytes += stop - at;
      } else sent?.caller.onBytes(chunk, at, stop);
      at = stop;
      this.#midReply = end < 0;
      if (end >= 0) this.#finish(sent, now);
    }
    last?.onPause();
    this.listener?.onPause();
    if (!this.accepts && this.idle) this.close();
  }

  #mustGather(type: number | undefined): boolean {
    return type === TYPE.error || this.#mayBeMessage(type);
  }

  #mayBeMessage(type: number | undefined): boolean {
    return type === TYPE.push || (type === TYPE.array && this.listener?.expectsMessages === true);
  }

  #finish(sent: Sent | undefined, now: number): void {
    const parts = this.#gathered;
    const whole = parts && (parts.length === 1 ? parts[0] : Buffer.concat(parts));
    this.#gathered = undefined;
    this.gatheredBytes = 0;
    if (whole && this.#mayBeMessage(whole[0]) && !this.listener?.onMessage(whole)) return;
    if (!sent || this.closed) return;
    this.#queue[this.#head++] = undefined;
    if (this.idle) this.#queue.length = this.#head = 0;
    else if (this.#head > 4_096) {
      this.#queue = this.#queue.slice(this.#head);
      this.#head = 0;
    }
    sent.caller.onReply(sent, whole, now);
  }
}
