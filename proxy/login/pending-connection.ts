import type { Socket } from 'node:net';
import { TLSSocket } from 'node:tls';
import { normalizeAddress } from '../../shared/addresses.js';
import { Refusal } from '../../shared/errors.js';
import type { Origin } from '../routing/admission.js';
import type { Port } from '../routing/projects.js';
import { beginsProxyHeader, parseProxyHeader } from './proxy-header.js';
import type { TlsIdentity } from './tls.js';

const NOTHING = Buffer.alloc(0);
/** More than any message of a login. A client that sends ahead must wait. */
const READ_AHEAD_BYTES = 16_384;
/** Closing on unread input resets the connection, and the client might lose our last message. So it closes first. */
const LINGER_MS = 1_000;

export class ClientGone extends Error {}

function ignore(): void {}

/** A connection that has not logged in yet. It is read message by message, which is too slow for anything after. */
export class PendingConnection implements Origin {
  /** Whether a PROXY header comes before the client's first byte. Reading takes it off. */
  proxyHeader: 'required' | 'optional' | 'off' = 'off';
  /** To be called when it asks only how the server is, as drivers do on connections that never log in. */
  onHeartbeat: (() => void) | undefined;
  #buffered: Buffer = NOTHING;
  #wake: (() => void) | undefined;
  #gone = false;

  constructor(
    public socket: Socket,
    public address: string,
    readonly engine: string,
    readonly port: Port,
    /** One certificate for the whole login, even if it is reloaded meanwhile. */
    readonly tls: TlsIdentity,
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
    if (this.proxyHeader !== 'off') await this.#readProxyHeader();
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
    const bytes = await this.peek(count);
    this.#buffered = bytes.length === count ? NOTHING : bytes.subarray(count);
    return bytes.subarray(0, count);
  }

  /** Unread bytes become the start of the TLS handshake. */
  startTls(ALPNProtocols?: string[]): TLSSocket {
    const unread = this.detach();
    if (this.gone || this.socket.readableEnded) throw new ClientGone();
    if (unread.length > 0) this.socket.pause().unshift(unread);
    const secure = new TLSSocket(this.socket, { isServer: true, secureContext: this.tls.context, ALPNProtocols });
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

  close(farewell: Buffer = NOTHING): void {
    if (this.gone) return;
    const { socket } = this;
    this.#lose();
    this.detach();
    socket.resume().end(farewell);
    const linger = setTimeout(() => socket.destroy(), LINGER_MS);
    socket.once('close', () => clearTimeout(linger));
  }

  async #readProxyHeader(): Promise<void> {
    const required = this.proxyHeader === 'required';
    this.proxyHeader = 'off';
    let bytes = await this.peek(1);
    if (!beginsProxyHeader(bytes[0])) {
      if (required) throw new Refusal('malformed', 'a connection from this address must begin with a PROXY header');
      return;
    }
    let header = parseProxyHeader(bytes);
    while (!header) {
      bytes = await this.peek(bytes.length + 1);
      header = parseProxyHeader(bytes);
    }
    await this.read(header.length);
    this.address = normalizeAddress(header.source ?? '') ?? this.address;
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
