import { ServerConnection } from '../../../proxy/engines/mysql/backend/connection.js';
import { COMMAND, TYPE } from '../../../shared/engines/mysql/wire/constants.js';
import { command } from '../../../shared/engines/mysql/wire/messages.js';
import { frame, integer, packetCount, unframe, withLength } from '../../../shared/engines/mysql/wire/packets.js';
import type { ReplyShape } from '../../../shared/engines/mysql/wire/reply.js';

/** A client that shows each reply as its messages, for what drivers do not send or do not tell. */
export async function connectRaw(url: string, options = 0, sslmode: 'require' | 'disable' = 'require') {
  const { port, username: user, password, pathname } = new URL(url);
  const address = { host: '127.0.0.1', port: Number(port), sslmode };
  const connection = await ServerConnection.open({ address, user, password, database: pathname.slice(1) }, options);

  async function send(payload: Buffer, shape: ReplyShape = 'results') {
    const [chunks, kinds]: [Buffer[], string[]] = [[], []];
    let sequence = packetCount(payload.length);
    let inOrder = true;
    await connection.request(frame(payload), shape, {
      onPacket(kind, bytes, at) {
        if (kind !== 'more') kinds.push(kind);
        inOrder &&= bytes[at + 3] === (sequence++ & 0xff);
      },
      onBytes: (bytes, from, to) => chunks.push(Buffer.from(bytes.subarray(from, to))),
      flush() {},
    });
    if (!inOrder) throw new Error('The packets of a reply are out of order.');
    return unframe(Buffer.concat(chunks)).map((bytes, index) => ({ kind: kinds[index], bytes }));
  }

  return {
    connection: connection.unref(),
    send,
    query: (sql: string | Buffer) => send(command(COMMAND.query, sql)),
    async prepare(sql: string) {
      const reply = await send(command(COMMAND.prepare, sql), 'prepared');
      const id = Buffer.from(reply[0].bytes.subarray(1, 5));
      if (reply[0].kind === 'prepared') reply[0].bytes.fill(0, 1, 5);
      return { id, reply };
    },
    /** `undefined` stands for a value that was sent ahead. */
    execute(id: Buffer, values: (string | undefined)[], { types = true, cursor = false } = {}) {
      const parameters = [
        Buffer.alloc((values.length + 7) >> 3),
        Buffer.of(Number(types)),
        ...(types ? values.map(() => Buffer.of(TYPE.string, 0)) : []),
        ...values.flatMap((value) => (value === undefined ? [] : [withLength(Buffer.from(value))])),
      ];
      const head = [id, Buffer.of(Number(cursor)), integer(1, 4)];
      return send(command(COMMAND.execute, Buffer.concat(values.length > 0 ? [...head, ...parameters] : head)));
    },
    sendAhead: (id: Buffer, index: number, part: string) =>
      connection.write(frame(command(COMMAND.longData, Buffer.concat([id, integer(index, 2), Buffer.from(part)])))),
    fetch: (id: Buffer, rows: number) => send(command(COMMAND.fetch, Buffer.concat([id, integer(rows, 4)])), 'rows'),
    close: (id: Buffer) => connection.write(frame(command(COMMAND.closeStatement, id))),
  };
}

export type RawClient = Awaited<ReturnType<typeof connectRaw>>;
