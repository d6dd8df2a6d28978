import { constants, createHash, publicEncrypt } from 'node:crypto';
import { once } from 'node:events';
import net from 'node:net';
import tls from 'node:tls';
import { type ServerAddress, type ServerLogin, tlsOptions } from '../../../../shared/catalog/server-address.js';
import { MysqlError } from '../../../../shared/engines/mysql/errors.js';
import { versionNumber } from '../../../../shared/engines/mysql/sql/dialect.js';
import { CAPABILITY, COLLATION, COMMAND, HEADER } from '../../../../shared/engines/mysql/wire/constants.js';
import {
  loginRequest,
  NONCE_BYTES,
  parseGreeting,
  preamble,
  SHA2,
  SHA2_PLUGIN,
} from '../../../../shared/engines/mysql/wire/handshake.js';
import {
  type Column,
  command,
  parseColumn,
  parseError,
  parseTextRow,
} from '../../../../shared/engines/mysql/wire/messages.js';
import { Fields, frame, terminated, unframe } from '../../../../shared/engines/mysql/wire/packets.js';
import { type ReplyShape, type ReplySink, ReplyStream } from '../../../../shared/engines/mysql/wire/reply.js';
import { Refusal } from '../../../../shared/errors.js';
import { flushAfterReads } from '../../../sockets/gathered-writes.js';
import { lendServerReads, writeToServer } from '../../../sockets/shared-buffers.js';

const LOGIN_WITHIN_MS = 5_000;
const QUIT_WITHIN_MS = 5_000;
/** Never `multiStatements`: the server then runs only what the proxy took for one statement. */
const OWN_CAPABILITIES =
  CAPABILITY.longPassword |
  CAPABILITY.longFlag |
  CAPABILITY.connectWithDb |
  CAPABILITY.protocol41 |
  CAPABILITY.transactions |
  CAPABILITY.secureConnection |
  CAPABILITY.pluginAuth |
  CAPABILITY.lengthEncodedAuth;

export class ConnectionLost extends Refusal {
  constructor() {
    super('terminated', 'the connection to the database server was lost', 'Connect again.');
  }
}

/** Chunks are only lent to it, until `flush`. */
export interface Listener extends ReplySink {
  flush(): void;
}

/** Keeps all of a reply, for the proxy's own requests. */
class Collector implements Listener {
  readonly chunks: Buffer[] = [];
  readonly kinds: string[] = [];

  onPacket(kind: string): void {
    if (kind !== 'more') this.kinds.push(kind);
  }

  onBytes(bytes: Buffer, from: number, to: number): void {
    this.chunks.push(Buffer.from(bytes.subarray(from, to)));
  }

  flush(): void {}
}

export interface OwnReply {
  messages: Buffer[];
  columns: Column[];
  rows: (Buffer | null)[][];
}

/** One session on a server, which is asked one thing at a time. */
export class ServerConnection {
  readonly reply: ReplyStream;
  readonly closed: Promise<void>;
  id = 0;
  version = '';
  versionNumber = 0;
  heardAt = performance.now();
  lost = false;
  onLost: (() => void) | undefined;
  #socket: net.Socket;
  #listener: Listener | undefined;
  #unsent: Buffer | undefined;
  #awaited: { resolve(): void; reject(error: Error): void } | undefined;

  /** `options` are the capabilities that change what the server says, and so must be the client's. */
  private constructor(
    readonly login: ServerLogin,
    readonly options: number,
  ) {
    this.reply = new ReplyStream((options & CAPABILITY.deprecateEof) !== 0);
    const { host, port } = login.address;
    const target = { host, port, noDelay: true, keepAlive: true };
    const secure = tlsOptions(login.address);
    this.#socket = net.connect(secure ? target : { ...target, onread: lendServerReads(this.#receive) });
    this.#socket.on('error', () => {}).on('data', this.#receive);
    this.closed = new Promise<void>((resolve) => this.#socket.once('close', () => resolve())).then(() =>
      this.destroy(),
    );
  }

  /** Rejects with a `MysqlError` if the server refuses, and with no `Refusal` if it cannot be reached. */
  static async open(login: ServerLogin, options = 0): Promise<ServerConnection> {
    const connection = new ServerConnection(login, options);
    const timer = setTimeout(() => connection.destroy(), LOGIN_WITHIN_MS);
    try {
      await connection.#logIn();
      return connection;
    } catch (error) {
      connection.destroy();
      throw error instanceof ConnectionLost ? new Error('the server did not see the login through') : error;
    } finally {
      clearTimeout(timer);
    }
  }

  get busy(): boolean {
    return this.#awaited !== undefined;
  }

  get paused(): boolean {
    return this.#socket.isPaused();
  }

  /** Resolves once `listener` has had all of the reply. */
  request(packets: Buffer | undefined, shape: ReplyShape, listener: Listener): Promise<void> {
    if (this.lost) return Promise.reject(new ConnectionLost());
    this.reply.expect(shape);
    this.#listener = listener;
    this.#unsent = packets;
    flushAfterReads(this);
    return new Promise((resolve, reject) => {
      this.#awaited = { resolve, reject };
    });
  }

  /** Sends the request that waits for the end of this turn. */
  flush(): void {
    if (this.#unsent && !this.lost) writeToServer(this.#socket, this.#unsent);
    this.#unsent = undefined;
  }

  /** For what gets no reply. */
  write(packets: Buffer): void {
    this.flush();
    if (!this.lost) writeToServer(this.#socket, packets);
  }

  async drained(): Promise<void> {
    const socket = this.#socket;
    if (!socket.writableNeedDrain || this.lost) return;
    await new Promise<void>((resolve) => {
      const done = (): void => {
        socket.off('drain', done).off('close', done);
        resolve();
      };
      socket.on('drain', done).on('close', done);
    });
  }

  /** A request of the proxy's own. The server's error is thrown as a `MysqlError`. */
  async ask(payload: Buffer | undefined, shape: ReplyShape = 'results', sequence = 0): Promise<OwnReply> {
    const collector = new Collector();
    await this.request(payload && frame(payload, sequence), shape, collector);
    const messages = unframe(Buffer.concat(collector.chunks));
    const ofKind = (kind: string): Buffer[] => messages.filter((_, index) => collector.kinds[index] === kind);
    for (const { errno, sqlstate, message } of ofKind('error').map(parseError)) {
      throw new MysqlError([errno, sqlstate], message);
    }
    return { messages, columns: ofKind('definition').map(parseColumn), rows: ofKind('row').map(parseTextRow) };
  }

  query(sql: string | Buffer): Promise<OwnReply> {
    return this.ask(command(COMMAND.query, sql));
  }

  /** The values of one row, whatever the session's limit on rows and its character set for results. */
  async values(...expressions: string[]): Promise<(string | undefined)[]> {
    const sql = `SELECT ${expressions.map((expression) => `CAST(${expression} AS BINARY)`)} LIMIT 1`;
    const [row = []] = (await this.query(Buffer.from(sql, 'latin1'))).rows;
    return row.map((value) => value?.toString('latin1'));
  }

  /** It is not to keep the process alive. */
  unref(): this {
    this.#socket.unref();
    return this;
  }

  pause(): void {
    this.#socket.pause();
  }

  resume(): void {
    this.#socket.resume();
  }

  /** The server closes first, and so has let go of the session when `closed` resolves. */
  quit(): void {
    if (this.lost) return;
    this.#lose();
    this.#socket.resume().end(frame(command(COMMAND.quit)));
    const timer = setTimeout(() => this.#socket.destroy(), QUIT_WITHIN_MS).unref();
    void this.closed.then(() => clearTimeout(timer));
  }

  destroy(): void {
    this.#socket.destroy();
    this.#lose();
  }

  #lose(): void {
    if (this.lost) return;
    this.lost = true;
    this.#awaited?.reject(new ConnectionLost());
    this.#awaited = undefined;
    this.onLost?.();
  }

  readonly #receive = (chunk: Buffer): void => {
    const listener = this.#listener;
    const awaited = this.#awaited;
    // A server speaks unasked only to say why it is closing.
    if (!listener && !this.lost) this.destroy();
    if (!listener || this.lost) return;
    this.heardAt = performance.now();
    try {
      this.reply.push(chunk, listener);
    } catch {
      this.destroy();
    }
    listener.flush();
    if (!this.reply.done || this.reply.midMessage) return;
    this.#listener = this.#awaited = undefined;
    awaited?.resolve();
  };

  async #logIn(): Promise<void> {
    const { address, user, password, database } = this.login;
    let sequence = -1;
    const exchange = async (payload?: Buffer): Promise<Buffer> => {
      const { messages } = await this.ask(payload, 'login', sequence);
      sequence += messages.length + 1;
      return messages.at(-1) as Buffer;
    };
    const { connectionId, version, nonce: firstNonce } = parseGreeting(await exchange());
    [this.id, this.version, this.versionNumber] = [connectionId, version, versionNumber(version)];
    const secure = tlsOptions(address);
    const capabilities = OWN_CAPABILITIES | this.options | (secure ? CAPABILITY.ssl : 0);
    if (secure) await this.#startTls(frame(preamble(capabilities, COLLATION.utf8mb4), sequence++), secure, address);

    let [plugin, nonce] = [SHA2_PLUGIN, firstNonce];
    const authData = scramble(plugin, password, nonce);
    let answer = await exchange(
      loginRequest({ capabilities, collation: COLLATION.utf8mb4, user, authData, database, plugin }),
    );
    if (answer[0] === HEADER.authSwitch) {
      const fields = new Fields(answer, 1);
      [plugin, nonce] = [fields.terminated(), fields.bytes(NONCE_BYTES)];
      answer = await exchange(scramble(plugin, password, nonce));
    }
    if (answer[0] === HEADER.ok) return;
    // The server has not seen this password since it started.
    if (secure) return void (await exchange(terminated(password)));
    const key = (await exchange(Buffer.of(SHA2.sendPublicKey))).subarray(1);
    await exchange(publicEncrypt({ key, padding: constants.RSA_PKCS1_OAEP_PADDING }, xor(terminated(password), nonce)));
  }

  async #startTls(request: Buffer, options: tls.ConnectionOptions, { host }: ServerAddress): Promise<void> {
    const socket = this.#socket.off('data', this.#receive);
    socket.write(request);
    this.#socket = tls.connect({ ...options, socket, host, servername: net.isIP(host) ? undefined : host });
    this.#socket.on('error', () => this.destroy()).on('data', this.#receive);
    await Promise.race([once(this.#socket, 'secureConnect'), this.closed]);
  }
}

/** A registered server's superuser may have the older plugin. */
function scramble(plugin: string, password: string, nonce: Buffer): Buffer {
  if (password === '') return Buffer.alloc(0);
  const isSha2 = plugin === SHA2_PLUGIN;
  const hash = (...parts: Buffer[]): Buffer =>
    createHash(isSha2 ? 'sha256' : 'sha1')
      .update(Buffer.concat(parts))
      .digest();
  const once = hash(Buffer.from(password));
  return xor(once, isSha2 ? hash(hash(once), nonce) : hash(nonce, hash(once)));
}

function xor(bytes: Buffer, mask: Buffer): Buffer {
  return Buffer.from(bytes.map((byte, index) => byte ^ (mask[index % mask.length] as number)));
}
