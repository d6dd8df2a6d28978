import { once } from 'node:events';
import { connect as connectTcp, type Socket } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { encode, ReplyScanner } from '../../../shared/engines/redis/resp.js';

/** A client that shows each reply's bytes, as latin1. A string that it is asked to send is split at its spaces. */
export class Wire {
  readonly closed: Promise<unknown>;
  readonly #replies: string[] = [];
  #wake = () => {};

  /** Logs in as the URL says, unless `protocol` is 0. */
  static async open(url: string, protocol: 0 | 2 | 3 = 2) {
    const { port, username, password } = new URL(url);
    const secure = url.startsWith('rediss:');
    const address = { host: '127.0.0.1', port: Number(port) };
    const socket = secure ? connectTls({ ...address, rejectUnauthorized: false }) : connectTcp(address);
    await once(socket, secure ? 'secureConnect' : 'connect');
    const wire = new Wire(socket.setNoDelay(true).unref());
    const hello = protocol ? await wire.ask(`HELLO ${protocol} AUTH ${username || 'default'} ${password}`) : '';
    if (hello.startsWith('-')) throw new Error(hello);
    return wire;
  }

  constructor(readonly socket: Socket) {
    const scanner = new ReplyScanner();
    let partial = '';
    socket.on('data', (chunk: Buffer) => {
      for (let at = 0; at < chunk.length; ) {
        const end = scanner.scan(chunk, at);
        partial += chunk.toString('latin1', at, end < 0 ? undefined : end);
        if (end < 0) break;
        this.#replies.push(partial);
        [partial, at] = ['', end];
      }
      this.#wake();
    });
    this.closed = new Promise((resolve) => socket.on('error', () => {}).on('close', resolve)).then(() => this.#wake());
  }

  send(...commands: (string | string[])[]) {
    this.socket.write(Buffer.concat(commands.map((one) => encode(Array.isArray(one) ? one : one.split(' ')))));
    return this;
  }

  /** `closed` once no more can come. */
  async read(): Promise<string> {
    while (this.#replies.length === 0 && !this.socket.closed) {
      this.socket.ref();
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
      this.socket.unref();
    }
    return this.#replies.shift() ?? 'closed';
  }

  async readMany(count: number) {
    const replies = [];
    while (replies.length < count) replies.push(await this.read());
    return replies;
  }

  ask(command: string | string[]) {
    return this.send(command).read();
  }

  /** In one write. Each reply has spaces for its line ends. */
  async pipeline(...commands: (string | string[])[]) {
    return (await this.send(...commands).readMany(commands.length)).map(flat);
  }
}

export const flat = (reply: string) => reply.replaceAll('\r\n', ' ').trim();
