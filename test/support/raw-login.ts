import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import tls from 'node:tls';
import { cstring, int32, message } from '../../proxy/engines/postgres/wire/encode.js';
import { deriveScramKeys, type ScramKeys } from '../../shared/secrets/scram.js';
import { hmac } from '../../shared/secrets/tokens.js';

export const packet = (...parts: Buffer[]) => message(' ', ...parts).subarray(1);
export const SSL_REQUEST = packet(int32(80877103));
export const GSSENC_REQUEST = packet(int32(80877104));
export const cancelRequest = (key: Buffer) => packet(int32(80877102), key);

export function startupPacket(parameters: Record<string, string>, version = 3 << 16) {
  const strings = [...Object.entries(parameters).flat(), ''];
  return packet(int32(version), ...strings.map((text) => cstring(text, 'utf8')));
}

export const saslInitial = (mechanism: string, text: string) =>
  message('p', cstring(mechanism), int32(text.length), Buffer.from(text));

/** An ErrorResponse. */
export class Refusal extends Error {
  readonly code: string;

  constructor(readonly body: Buffer) {
    const fields = body.toString().split('\0');
    const field = (type: string) => fields.find((text) => text.startsWith(type))!.slice(1);
    super(field('M'));
    this.code = field('C');
  }
}

const derivedKeys = new Map<string, Promise<ScramKeys>>();

/** A client that does each step of a login when told to, so that a test can do one of them wrongly. */
export class RawLogin {
  socket!: Socket;
  cancelKey!: Buffer;
  closed!: Promise<unknown>;
  readonly url: URL;
  #received = Buffer.alloc(0);
  #wake = () => {};

  private constructor(url: string) {
    this.url = new URL(url);
  }

  /** Connected by TCP only. `from` is another loopback address to come from. */
  static async open(url: string, from?: string) {
    const client = new RawLogin(url);
    client.#use(connect({ host: '127.0.0.1', port: Number(client.url.port), localAddress: from, noDelay: true }));
    await once(client.socket, 'connect');
    return client;
  }

  /** Logged in, after sending `prefix` ahead of everything. */
  static async logIn(url: string, { from, prefix }: { from?: string; prefix?: Buffer | string } = {}) {
    const client = await RawLogin.open(url, from);
    if (prefix) client.socket.write(prefix);
    await client.requestTls();
    await client.start();
    await client.scram();
    return client;
  }

  async bytes(count: number) {
    while (this.#received.length < count) {
      if (this.socket.destroyed) throw new Error('closed');
      await new Promise<void>((resolve) => (this.#wake = resolve));
    }
    const bytes = this.#received.subarray(0, count);
    this.#received = this.#received.subarray(count);
    return bytes;
  }

  /** The next message. An ErrorResponse is thrown. */
  async next(first?: Buffer) {
    const type = (first ?? (await this.bytes(1))).toString();
    const body = await this.bytes((await this.bytes(4)).readInt32BE() - 4);
    if (type === 'E') throw new Refusal(body);
    return { type, body };
  }

  async requestTls() {
    this.socket.write(SSL_REQUEST);
    const answer = await this.bytes(1);
    if (answer.toString() !== 'S') await this.next(answer);
    await this.startTls();
  }

  async startTls(options: tls.ConnectionOptions = {}) {
    this.socket.removeAllListeners('data');
    this.#use(tls.connect({ socket: this.socket, rejectUnauthorized: false, ...options }));
    await once(this.socket, 'secureConnect');
  }

  get certificate() {
    return (this.socket as tls.TLSSocket).getPeerCertificate();
  }

  /** Sends the start-up packet, and resolves to the first answer. */
  start(more: Record<string, string> = {}, version?: number) {
    const parameters = { user: this.url.username, database: this.url.pathname.slice(1), ...more };
    this.socket.write(startupPacket(parameters, version));
    return this.next();
  }

  /** Sends the first SCRAM message. With `endPoint` it binds the channel to that hash. */
  async challenge(endPoint?: Buffer) {
    const header = endPoint ? 'p=tls-server-end-point,,' : 'n,,';
    const bare = `n=,r=${randomBytes(18).toString('base64')}`;
    this.socket.write(saslInitial(endPoint ? 'SCRAM-SHA-256-PLUS' : 'SCRAM-SHA-256', header + bare));
    const serverFirst = (await this.next()).body.toString('utf8', 4);
    const [nonce, salt, iterations] = serverFirst.split(',').map((part) => part.slice(2));
    const binding = Buffer.concat([Buffer.from(header), endPoint ?? Buffer.alloc(0)]).toString('base64');
    return { bare, serverFirst, nonce, salt, iterations, binding };
  }

  /** All of SCRAM, up to the first ReadyForQuery. */
  async scram(endPoint?: Buffer) {
    const { bare, serverFirst, nonce, salt, iterations, binding } = await this.challenge(endPoint);
    const { password } = this.url;
    const derived =
      derivedKeys.get(password + salt) ?? deriveScramKeys(password, Buffer.from(salt, 'base64'), +iterations);
    derivedKeys.set(password + salt, derived);
    const { clientKey, storedKey } = await derived;
    const signature = hmac(storedKey, `${bare},${serverFirst},c=${binding},r=${nonce}`);
    const proof = Buffer.from(clientKey.map((byte, index) => byte ^ signature[index])).toString('base64');
    this.socket.write(message('p', Buffer.from(`c=${binding},r=${nonce},p=${proof}`)));
    await this.#untilReady();
  }

  get endPoint() {
    return createHash('sha256').update(this.certificate.raw).digest();
  }

  /** The first value that a statement gives, as text. */
  query(text: string) {
    this.socket.write(message('Q', cstring(text, 'utf8')));
    return this.#untilReady();
  }

  close() {
    this.socket.destroy();
  }

  async #untilReady() {
    let value: string | undefined;
    while (true) {
      const { type, body } = await this.next();
      if (type === 'K') this.cancelKey = body;
      if (type === 'D') value ??= body.toString('utf8', 6, 6 + body.readInt32BE(2));
      if (type === 'Z') return value;
    }
  }

  #use(socket: Socket) {
    this.socket = socket.on('error', () => {});
    this.closed = new Promise((resolve) => socket.on('close', resolve)).then(() => this.#wake());
    socket.on('data', (chunk) => {
      this.#received = Buffer.concat([this.#received, chunk]);
      this.#wake();
    });
  }
}

/** `ok`, or the SQLSTATE with which a login is refused. */
export async function outcome(url: string, options?: Parameters<typeof RawLogin.logIn>[1]) {
  try {
    (await RawLogin.logIn(url, options)).close();
    return 'ok';
  } catch (error) {
    if (error instanceof Refusal) return error.code;
    throw error;
  }
}

/** Sends a cancel request, and waits for the server to close, as libpq does. */
export async function sendCancel(url: string, key: Buffer, { encrypted = false } = {}) {
  const client = await RawLogin.open(url);
  if (encrypted) await client.requestTls();
  client.socket.write(cancelRequest(key));
  await client.closed;
}
