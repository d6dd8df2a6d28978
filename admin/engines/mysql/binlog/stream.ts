/** Reading a server's binary log as a replica does. It leaves nothing on the server, and needs no set-up there. */
import type { Connection } from 'mysql2/promise';
import type { Server } from '../../../../shared/catalog/tables/core.js';
import { versionNumber } from '../../../../shared/engines/mysql/sql/dialect.js';
import { ByteReader } from '../../../backup-store/frames.js';
import { EngineError } from '../../../engine/errors.js';
import { superuserLogin } from '../../../servers/store.js';
import type { Services } from '../../../services.js';
import { connect, cut, rows, socketOf } from '../servers/connections.js';
import { EVENT, endOf, isArtificial, typeOf } from './events.js';

export const FIRST_OFFSET = 4;

const COM_BINLOG_DUMP = 0x12;
const END_AT_LAST_EVENT = 1;
const PACKET_HEADER_BYTES = 4;
const FULL_PACKET = 0xffffff;
const OK = 0;
const ERROR = 0xff;
const ERROR_TEXT_AT = 9;
const STATUS_RENAMED_IN = 80200;

/** `file` is the number at the end of the file's name. */
export interface Position {
  stem: string;
  file: number;
  offset: number;
}

export function fileName({ stem, file }: Pick<Position, 'stem' | 'file'>): string {
  return `${stem}.${String(file).padStart(6, '0')}`;
}

export function isBefore(a: Omit<Position, 'stem'>, b: Omit<Position, 'stem'>): boolean {
  return (a.file - b.file || a.offset - b.offset) < 0;
}

/** The end of the last transaction in the log. */
export async function readPosition(superuser: Connection): Promise<Position> {
  const [server] = await rows<{ version: unknown }>(superuser, 'SELECT @@version AS version');
  const log = versionNumber(String(server?.version)) < STATUS_RENAMED_IN ? 'MASTER' : 'BINARY LOG';
  const [status] = await rows<{ File: unknown; Position: number }>(superuser, `SHOW ${log} STATUS`);
  const [, stem, file] = /^(.*)\.(\d+)$/.exec(String(status?.File)) ?? [];
  if (!status || !stem) throw new EngineError('rejected', 'The server keeps no binary log; turn on log_bin.');
  return { stem, file: Number(file), offset: Number(status.Position) };
}

/** The events between two positions, each file's after its format description. Fails rather than end early. */
export async function* readBinlog(
  services: Services,
  server: Server,
  from: Position,
  until: Position,
): AsyncGenerator<Buffer> {
  if (!isBefore(from, until)) return;
  const connection = await connect(services, superuserLogin(services, server));
  try {
    await connection.query(`SET @source_binlog_checksum = @@binlog_checksum, @master_binlog_checksum = @@binlog_checksum,
      net_write_timeout = 86400`);
    // The driver cannot pass events on as they are, so the socket is ours from here.
    const socket = socketOf(connection).removeAllListeners('data').pause();
    socket.write(dumpRequest(from));
    const packets = new ByteReader(socket);
    const at = { ...from };
    // The first event only repeats where the dump begins.
    await readEvent(packets);
    while (isBefore(at, until)) {
      const event = await readEvent(packets);
      if (typeOf(event) === EVENT.rotate && isArtificial(event)) {
        Object.assign(at, { file: at.file + 1, offset: FIRST_OFFSET });
        if (!event.includes(fileName(at))) throw new EngineError('rejected', `The binary log lacks ${fileName(at)}.`);
      } else {
        at.offset = endOf(event, at.offset);
        yield event;
      }
    }
  } finally {
    cut(connection);
  }
}

/** Its server id is 0, which no replica has, and so ends no replica's connection. */
function dumpRequest(from: Position): Buffer {
  const packet = Buffer.concat([Buffer.alloc(PACKET_HEADER_BYTES + 11), Buffer.from(fileName(from))]);
  packet.writeUIntLE(packet.length - PACKET_HEADER_BYTES, 0, 3);
  packet.writeUInt8(COM_BINLOG_DUMP, PACKET_HEADER_BYTES);
  packet.writeUInt32LE(from.offset, PACKET_HEADER_BYTES + 1);
  packet.writeUInt16LE(END_AT_LAST_EVENT, PACKET_HEADER_BYTES + 5);
  return packet;
}

async function readEvent(packets: ByteReader): Promise<Buffer> {
  const parts: Buffer[] = [];
  do {
    const header = await packets.read(PACKET_HEADER_BYTES).catch(() => undefined);
    const part = header && (await packets.read(header.readUIntLE(0, 3)).catch(() => undefined));
    if (!part) throw new EngineError('unreachable', 'The connection was lost while the binary log was read.');
    parts.push(part);
  } while (parts.at(-1)?.length === FULL_PACKET);
  const payload = Buffer.concat(parts);
  if (payload[0] === OK) return payload.subarray(1);
  const why = payload[0] === ERROR ? payload.toString('utf8', ERROR_TEXT_AT) : 'it ends early';
  throw new EngineError('rejected', `The binary log cannot be read: ${why}.`);
}
