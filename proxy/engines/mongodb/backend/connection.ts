import net from 'node:net';
import tls from 'node:tls';
import { type ServerAddress, tlsOptions } from '../../../../shared/catalog/server-address.js';
import { bson, encode } from '../../../../shared/engines/mongodb/bson.js';
import { bodyOf, encodeMessage, HEADER_BYTES, MessageReader } from '../../../../shared/engines/mongodb/messages.js';
import { Refusal } from '../../../../shared/errors.js';
import { flushAfterReads, GATHERED_BYTES } from '../../../sockets/gathered-writes.js';
import { lendServerReads, writeToServer } from '../../../sockets/shared-buffers.js';

/** A longer reply is passed on as it comes. No error is so long. */
const STREAM_FROM_BYTES = 64 << 10;

export class ConnectionLost extends Refusal {
  constructor() {
    super('unreachable', 'the connection to the database server was lost', 'Try again.');
  }
}

/** Bytes are only lent to it. */
export interface Listener {
  /** It takes a long reply in parts. */
  readonly streams: boolean;
  onReply(reply: Buffer): void;
  onPart?(part: Buffer, isLast: boolean): void;
  onLost(): void;
}

const NOBODY: Listener = { streams: true, onReply() {}, onLost() {} };

/** One connection to a server, which is asked one thing at a time. */
export class ServerConnection {
  readonly closed: Promise<void>;
  /** The server's number for it. */
  id = 0;
  heardAt = performance.now();
  onClosed: (() => void) | undefined;
  readonly #socket: net.Socket;
  readonly #reader = new MessageReader();
  #listener: Listener | undefined;
  #unsent: Buffer | undefined;
  /** What is still to come of a reply that is passed on in parts. */
  #owedBytes = 0;

  constructor(readonly address: ServerAddress) {
    const { host, port } = address;
    const secure = tlsOptions(address);
    this.#socket = secure
      ? tls.connect({ host, port, servername: net.isIP(host) ? undefined : host, ...secure })
      : net.connect({ host, port, onread: lendServerReads(this.#receive) });
    this.#socket.setNoDelay().setKeepAlive(true);
    this.#socket.on('error', () => {}).on('data', this.#receive);
    this.closed = new Promise((resolve) => this.#socket.once('close', () => resolve()));
    this.#socket.once('close', () => {
      this.onClosed?.();
      this.#takeListener()?.onLost();
    });
  }

  get busy(): boolean {
    return this.#listener !== undefined;
  }

  get paused(): boolean {
    return this.#socket.isPaused();
  }

  request(message: Buffer, listener: Listener): void {
    this.#listener = listener;
    if (this.#socket.destroyed) queueMicrotask(() => this.#takeListener()?.onLost());
    else if (this.#socket.connecting) this.#socket.write(message);
    else if (message.length > GATHERED_BYTES) writeToServer(this.#socket, message);
    else {
      this.#unsent = Buffer.from(message);
      flushAfterReads(this);
    }
  }

  flush(): void {
    if (this.#unsent && !this.#socket.destroyed) writeToServer(this.#socket, this.#unsent);
    this.#unsent = undefined;
  }

  ask(message: Buffer): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      const onReply = (reply: Buffer): void => resolve(Buffer.from(reply));
      this.request(message, { streams: false, onReply, onLost: () => reject(new ConnectionLost()) });
    });
  }

  /** For the proxy's own commands. A failure is a reply like any other. */
  async run<Reply>(command: object): Promise<Reply & { ok: number; errmsg?: string }> {
    const body = bodyOf(await this.ask(encodeMessage(encode(command))));
    return bson().deserialize(body) as Reply & { ok: number };
  }

  /** Drops the connection if `work` takes longer. */
  async within<Result>(ms: number, work: Promise<Result>): Promise<Result> {
    const timer = setTimeout(() => this.destroy(), ms);
    return work.finally(() => clearTimeout(timer));
  }

  ignoreReply(): void {
    this.#listener &&= NOBODY;
  }

  pause(): void {
    this.#socket.pause();
  }

  resume(): void {
    this.#socket.resume();
  }

  destroy(): void {
    this.#socket.destroy();
  }

  #takeListener(): Listener | undefined {
    const listener = this.#listener;
    this.#listener = undefined;
    return listener;
  }

  readonly #receive = (chunk: Buffer): void => {
    const listener = this.#listener;
    this.heardAt = performance.now();
    const isFirst = this.#owedBytes === 0 && this.#reader.buffered === 0 && chunk.length >= HEADER_BYTES;
    const length = isFirst ? chunk.readInt32LE(0) : 0;
    if (!listener) this.destroy();
    else if (length === chunk.length) this.#takeListener()?.onReply(chunk);
    else if (length > STREAM_FROM_BYTES && listener.streams) this.#passOn(chunk, length, listener);
    else if (this.#owedBytes > 0) this.#passOn(chunk, this.#owedBytes, listener);
    else this.#gather(chunk);
  };

  #passOn(chunk: Buffer, owedBytes: number, listener: Listener): void {
    this.#owedBytes = owedBytes - chunk.length;
    if (this.#owedBytes === 0) this.#listener = undefined;
    if (this.#owedBytes < 0) this.destroy();
    else listener.onPart?.(chunk, this.#owedBytes === 0);
  }

  #gather(chunk: Buffer): void {
    let reply: Buffer | undefined;
    try {
      this.#reader.push(chunk);
      reply = this.#reader.next();
    } catch {
      this.destroy();
    }
    if (reply) this.#takeListener()?.onReply(reply);
  }
}
