/** A client that sends exactly the bytes that it is given. */
import { once } from 'node:events';
import tls from 'node:tls';
import { Binary, deserialize, serialize } from 'bson';
import { MessageReader } from '../../../shared/engines/mongodb/messages.js';

const int = (value: number) => Buffer.from(new Int32Array([value]).buffer);
const sized = (...parts: Uint8Array[]) => Buffer.concat([int(4 + Buffer.concat(parts).length), ...parts]);

/** The fields of several documents as one, which may so have a name twice. */
export const joined = (...documents: (object | Buffer)[]) =>
  sized(...documents.map((one) => (Buffer.isBuffer(one) ? one : serialize(one)).subarray(4, -1)), Buffer.of(0));

/** A document whose one field is a document, or an array, that is encoded already. */
export const nested = (name: string, document: Buffer, type = 3) =>
  sized(Buffer.of(type), Buffer.from(`${name}\0`), document, Buffer.of(0));

export const bodySection = (body: object | Buffer) => Buffer.concat([Buffer.of(0), joined(body)]);

export const sequenceSection = (name: string, documents: object[]) =>
  Buffer.concat([Buffer.of(1), sized(Buffer.from(`${name}\0`), ...documents.map((one) => joined(one)))]);

export const frame = (op: number, ...parts: Buffer[]) => sized(int(7), int(0), int(op), ...parts);
export const message = (sections: Buffer[], flags = 0) => frame(2013, int(flags), ...sections);
export const query = (body: object) => frame(2004, int(0), Buffer.from('admin.$cmd\0'), int(0), int(-1), joined(body));

export const plainLogin = (user: string, password: string, $db: string) => ({
  saslStart: 1,
  mechanism: 'PLAIN',
  payload: new Binary(Buffer.from(`\0${user}\0${password}`)),
  $db,
});

/** Logs in to `source`, by default the URL's database, unless that is null. */
export async function connectRaw(url: string, source?: string | null) {
  const { port, username, password, pathname } = new URL(url);
  const socket = tls.connect({ host: '127.0.0.1', port: Number(port), rejectUnauthorized: false });
  const closed = new Promise((resolve) => socket.on('error', () => {}).once('close', resolve));
  const reader = new MessageReader();
  let wake = () => {};
  socket.on('data', (chunk) => {
    reader.push(chunk);
    wake();
  });
  await once(socket, 'secureConnect');

  /** Undefined once the connection has closed. */
  async function read(): Promise<any> {
    for (;;) {
      const reply = reader.next();
      if (reply) return deserialize(reply.subarray(reply.readInt32LE(12) === 1 ? 36 : 21), { useBigInt64: true });
      if (socket.closed) return undefined;
      await new Promise<void>((resolve) => {
        wake = resolve;
        void closed.then(wake);
      });
    }
  }
  const send = (bytes: Buffer) => {
    socket.write(bytes);
    return read();
  };
  const run = (command: object | Buffer) =>
    send(
      message([
        bodySection(Buffer.isBuffer(command) || '$db' in command ? command : { ...command, $db: pathname.slice(1) }),
      ]),
    );
  const login = source === null ? undefined : await run(plainLogin(username, password, source ?? pathname.slice(1)));
  return { socket, closed, read, send, run, login };
}
