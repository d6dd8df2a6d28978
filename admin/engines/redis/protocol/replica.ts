/** A replica's side of the protocol. It is how a database is read whole as of one moment, and followed from there. */
import type { Socket } from 'node:net';
import type { Bytes } from '../../../engine/dumps.js';
import { type Command, type Credentials, connectionLost, refusal } from './client.js';
import { Input } from './input.js';

const MARK_BYTES = 40;
const ACKNOWLEDGE_EVERY_MS = 100;
/** These reach replicas, and change nothing. */
const NOT_WRITES = ['PING', 'REPLCONF', 'PUBLISH', 'SPUBLISH', 'SELECT', 'MULTI', 'EXEC'];

export interface Feed {
  /** Where the snapshot stands in the server's stream of writes, in bytes. */
  offset: number;
  snapshot: Bytes;
  /** Once the snapshot has been read. `reached` is the offset to tell the server. The stream fails rather than end. */
  writes(reached: () => number): Bytes;
  close(): void;
}

interface FeedOptions {
  /** Of the connection. */
  name: string;
  snapshotOnly: boolean;
}

/** The caller closes it. */
export function startFeed(socket: Socket, credentials: Credentials, options: FeedOptions): Promise<Feed> {
  return shakeHands(socket, credentials, options).catch((error: unknown) => {
    socket.destroy();
    throw error;
  });
}

async function shakeHands(
  socket: Socket,
  { user, password }: Credentials,
  { name, snapshotOnly }: FeedOptions,
): Promise<Feed> {
  const input = new Input(untilLost(socket));
  const send = (...command: string[]): boolean =>
    socket.write(
      `*${command.length}\r\n${command.map((word) => `$${Buffer.byteLength(word)}\r\n${word}\r\n`).join('')}`,
    );
  const reply = async (): Promise<string> => {
    // A server sends empty lines while it prepares a snapshot.
    const line = (await input.one(() => input.line())) || `+${await reply()}`;
    if (line.startsWith('-')) throw refusal(line.slice(1));
    return line.slice(1);
  };
  for (const command of [
    ['AUTH', user, password],
    ['CLIENT', 'SETNAME', name],
    ['REPLCONF', 'capa', 'eof', 'rdb-only', snapshotOnly ? '1' : '0'],
  ]) {
    send(...command);
    await reply();
  }
  // Valkey refuses expiring fields to a replica that may be too old for them. Redis does not know this option.
  send('REPLCONF', 'version', '9.0.0');
  await input.one(() => input.line());
  send('PSYNC', '?', '-1');
  const offset = Number((await reply()).split(' ')[2]);

  async function* snapshot(): AsyncGenerator<Buffer> {
    const size = await reply();
    const next = (most?: number): Promise<Buffer> => input.some(most) as Promise<Buffer>;
    if (!size.startsWith('EOF:')) {
      for (const end = input.position + Number(size); input.position < end; ) yield await next(end - input.position);
      return;
    }
    // It ends with a mark, which nothing follows until we acknowledge it.
    for (let held = Buffer.alloc(0); held.toString('latin1') !== size.slice(4); held = held.subarray(-MARK_BYTES)) {
      held = Buffer.concat([held, await next()]);
      yield held.subarray(0, -MARK_BYTES);
    }
  }

  async function* writes(reached: () => number): AsyncGenerator<Buffer> {
    const acknowledge = (): boolean => send('REPLCONF', 'ACK', String(reached()));
    const timer = setInterval(acknowledge, ACKNOWLEDGE_EVERY_MS);
    socket.once('close', () => clearInterval(timer));
    acknowledge();
    for (;;) yield (await input.some()) as Buffer;
  }

  return { offset, snapshot: snapshot(), writes, close: () => socket.destroy() };
}

async function* untilLost(socket: Socket): AsyncGenerator<Buffer> {
  try {
    yield* socket;
  } catch {
    // However it ends, it was not meant to.
  }
  throw connectionLost();
}

/** The writes to database 0 in a stream of them. A transaction comes whole or not at all. */
export async function* readWrites(input: Input, live = false): AsyncGenerator<Command[]> {
  const readCommand = (): Buffer[] =>
    Array.from({ length: Number(input.line().slice(1)) }, () =>
      input.take(Number(input.line().slice(1)) + 2).subarray(0, -2),
    );
  let [db, inTransaction] = ['0', false];
  const held: Command[] = [];
  for await (const commands of input.batches(readCommand, live)) {
    let whole = 0;
    for (const [first, ...args] of commands) {
      const name = String(first).toUpperCase();
      if (name === 'SELECT') db = String(args[0]);
      if (name === 'MULTI' || name === 'EXEC') inTransaction = name === 'MULTI';
      if (db === '0' && !NOT_WRITES.includes(name)) held.push([name, ...withoutLimit(name, args)]);
      if (!inTransaction) whole = held.length;
    }
    yield held.splice(0, whole);
  }
}

/** A stream's trimming reaches replicas made exact, but still with its LIMIT, which only they accept that way. */
function withoutLimit(name: string, args: Buffer[]): Buffer[] {
  if (name !== 'XADD' && name !== 'XTRIM') return args;
  // The options of XADD end at the entry's id.
  const at = args.findIndex((word, index) => {
    const isThreshold = /^(=|MINID)$/i.test(String(args[index - 1]));
    return index > 0 && !isThreshold && /^(LIMIT|\d+-\d+)$/i.test(String(word));
  });
  return String(args[at]).toUpperCase() === 'LIMIT' ? args.toSpliced(at, 2) : args;
}
