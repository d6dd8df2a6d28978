import type { Socket } from 'node:net';
import { type SecureContext, TLSSocket } from 'node:tls';
import type { WireError } from '../../shared/errors.js';
import { errorResponse } from '../engines/postgres/wire/backend-messages.js';
import { FRONTEND } from '../engines/postgres/wire/frontend-messages.js';

const NOTHING = Buffer.alloc(0);
/** More than any message of a login. A client that sends ahead must wait. */
const READ_AHEAD_BYTES = 16_384;
/** Closing on unread input resets the connection, and the client might lose our last message. So it closes first. */
const LINGER_MS = 1_000;
const ALPN_PROTOCOLS = ['postgresql'];

export class ClientGone extends Error {}

function ignore(): void {}

/** A connection that has not logged in yet. It is read message by message, which is too slow for anything after. */
export class Newcomer {
  #buffered: Buffer = NOTHING;
  #wake: (() => void) | undefined;
  #gone = false;

  constructor(
    public socket: Socket,
    public address: string,
  ) {
    this.#listen();
  }

  get encrypted(): boolean {
    return this.socket instanceof TLSSocket;
  }

  get gone(): boolean {
    return this.#gone || this.socket.destroyed;
  }

  get hasUnread(): boolean {
    return this.#buffered.length > 0;
  }

  /** All that has arrived, once that is `count` bytes or more. It stays unread. */
  async peek(count: number): Promise<Buffer> {
    while (this.#buffered.length < count) {
      if (this.gone) throw new ClientGone();
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
        this.socket.resume();
      });
    }
    return this.#buffered;
  }

  async read(count: number): Promise<Buffer> {
    const bytes = this.#buffered.length < count ? await this.peek(count) : this.#buffered;
    this.#buffered = bytes.length === count ? NOTHING : bytes.subarray(count);
    return bytes.subarray(0, count);
  }

  /** A driver that is closed while it connects sends Terminate, and has no use for an error in return. */
  async leaveOnTerminate(): Promise<void> {
    if ((await this.peek(1))[0] !== FRONTEND.terminate) return;
    this.close();
    throw new ClientGone();
  }

  /** Unread bytes become the start of the TLS handshake. */
  startTls(secureContext: SecureContext): TLSSocket {
    const unread = this.detach();
    if (this.gone || this.socket.readableEnded) throw new ClientGone();
    if (unread.length > 0) this.socket.pause().unshift(unread);
    const secure = new TLSSocket(this.socket, { isServer: true, secureContext, ALPNProtocols: ALPN_PROTOCOLS });
    // Outside a tls.Server, this event is all that reports a damaged record.
    secure.on('_tlsError', secure.destroy);
    this.socket = secure;
    this.#listen();
    return secure;
  }

  /** Stops reading, and returns what was read too far. The next `data` listener must be added in the same tick. */
  detach(): Buffer {
    const unread = this.#buffered;
    this.#buffered = NOTHING;
    this.socket.off('data', this.#receive).off('close', this.#lose);
    return unread;
  }

  close(error?: WireError): void {
    if (this.gone) return;
    const { socket } = this;
    this.#lose();
    this.detach();
    socket.resume().end(error ? errorResponse(error, 'FATAL') : NOTHING);
    const linger = setTimeout(() => socket.destroy(), LINGER_MS);
    socket.once('close', () => clearTimeout(linger));
  }

  #listen(): void {
    this.socket.on('error', ignore).on('data', this.#receive).on('close', this.#lose);
  }

  readonly #receive = (chunk: Buffer): void => {
    this.#buffered = this.#buffered.length === 0 ? chunk : Buffer.concat([this.#buffered, chunk]);
    if (this.#buffered.length > READ_AHEAD_BYTES) this.socket.pause();
    this.#wake?.();
  };

  readonly #lose = (): void => {
    this.#gone = true;
    this.#wake?.();
  };
}
