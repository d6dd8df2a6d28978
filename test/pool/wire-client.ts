import {
  readDataRow,
  readParameterStatus,
  readRowDescription,
} from '../../proxy/engines/postgres/wire/backend-messages.js';
import { cstring, int16, int32, message } from '../../proxy/engines/postgres/wire/encode.js';
import { RawLogin, Refusal, sendCancel } from '../support/raw-login.js';

/** A reply that never comes shows as `closed` after this long, so that the test can say which. */
const PATIENCE_MS = Number(process.env.PATIENCE_MS ?? 60_000);

const text = (value: string) => cstring(value, 'utf8');
const value = (bytes: string | Buffer) => Buffer.concat([int32(Buffer.byteLength(bytes)), Buffer.from(bytes)]);

export const Q = (sql: string) => message('Q', text(sql));
export const P = (name: string, sql: string, types: number[] = []) =>
  message('P', text(name), text(sql), int16(types.length), ...types.map(int32));
export const B = (name: string, values: (string | Buffer)[] = [], portal = '') =>
  message('B', text(portal), text(name), int16(0), int16(values.length), ...values.map(value), int16(0));
export const D = (kind: 'S' | 'P', name = '') => message('D', Buffer.from(kind), text(name));
export const E = (portal = '', rows = 0) => message('E', text(portal), int32(rows));
export const C = (kind: 'S' | 'P', name: string) => message('C', Buffer.from(kind), text(name));
export const F = (id: number, ...values: Buffer[]) =>
  message('F', int32(id), int16(1), int16(1), int16(values.length), ...values.map(value), int16(1));
export const copyData = (rows: string) => message('d', Buffer.from(rows));
export const [SYNC, FLUSH, COPY_DONE] = ['S', 'H', 'c'].map((type) => message(type));
/** One statement as most drivers send it. */
export const batch = (sql: string, values: string[] = []) =>
  Buffer.concat([P('', sql), B('', values), D('P'), E(), SYNC]);

/** Sends exactly the messages it is given, and writes each reply down as a line such as `D 1|x` or `E 42501`. */
export class WireClient {
  readonly parameters: Record<string, string> = {};
  /** All fields of the last error. */
  error = '';

  private constructor(readonly raw: RawLogin) {}

  static async connect(url: string, startup: Record<string, string> = {}) {
    const raw = await RawLogin.open(url);
    const client = new WireClient(raw);
    const next = raw.next.bind(raw);
    raw.next = async (first) => {
      const reply = await next(first);
      if (reply.type === 'S') Object.assign(client.parameters, Object.fromEntries([readParameterStatus(reply.body)]));
      return reply;
    };
    if (url.includes('sslmode=')) await raw.requestTls();
    await raw.start(startup);
    await raw.scram();
    return client;
  }

  write(...messages: Buffer[]) {
    this.raw.socket.write(Buffer.concat(messages));
    return this;
  }

  /** The lines up to the `count`th message of `type`, or up to `closed`. */
  async read(type = 'Z', count = 1) {
    const lines: string[] = [];
    for (let seen = 0; seen < count && lines.at(-1) !== 'closed'; ) {
      const line = await this.#line();
      if (line !== 'S') lines.push(line);
      if (line[0] === type) seen++;
    }
    return lines;
  }

  send(...messages: Buffer[]) {
    return this.write(...messages).read();
  }

  /** The first error's SQLSTATE, else the rows joined by commas, else `ok`. */
  async result(...messages: Buffer[]) {
    const lines = await this.send(...messages);
    const of = (type: string) => lines.filter((line) => line.startsWith(`${type} `)).map((line) => line.slice(2));
    return of('E')[0] ?? (of('D').length > 0 ? of('D').join() : lines.at(-1) === 'closed' ? 'closed' : 'ok');
  }

  sql(sql: string) {
    return this.result(Q(sql));
  }

  cancel() {
    return sendCancel(this.raw.url.href, this.raw.cancelKey);
  }

  close() {
    this.raw.close();
  }

  async #line() {
    const patience = setTimeout(() => this.close(), PATIENCE_MS);
    try {
      const { type, body } = await this.raw.next();
      if (type === 'D') return `D ${readDataRow(body).map(String).join('|')}`;
      if (type === 'T') return `T ${readRowDescription(body).map((column) => `${column.name}:${column.type}`)}`;
      if (type === 'N') return `N ${new Refusal(body).code}`;
      if (type === 'A') return `A ${body.toString('utf8', 4).replaceAll('\0', ' ').trim()}`;
      if (type === 't' || type === 'V') return `${type} ${body.toString('hex')}`;
      return 'CZd'.includes(type) ? `${type} ${body.toString().replace('\0', '')}` : type;
    } catch (error) {
      if (!(error instanceof Refusal)) return 'closed';
      this.error = error.body.toString().replaceAll('\0', '\n');
      return `E ${error.code}`;
    } finally {
      clearTimeout(patience);
    }
  }
}
