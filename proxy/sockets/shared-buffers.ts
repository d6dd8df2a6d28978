/**
 * Reads and writes without an allocation per chunk, which at a gigabyte a second keeps the garbage collector busier
 * than TLS does. All sockets of a kind read into one buffer. A chunk is only lent: whoever needs it after the callback
 * has returned must copy it, as `MessageReader.giveBack` and the two writers here do.
 */
import { writeSync } from 'node:fs';
import type { OnReadOpts, Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { TLSSocket } from 'node:tls';

const SERVER_READ_BYTES = 256 << 10;
/** What one TLS record holds. */
const CLIENT_READ_BYTES = 16 << 10;
const memory = Buffer.allocUnsafeSlow(SERVER_READ_BYTES + CLIENT_READ_BYTES).buffer;
const fromServers = Buffer.from(memory, 0, SERVER_READ_BYTES);
const fromClients = Buffer.from(memory, SERVER_READ_BYTES);

type Borrower = (chunk: Buffer) => void;

/** The parts of a socket that Node does not document. test/pool/internals.test.ts fails if they change. */
interface Internals {
  _handle?: { fd: number; useUserBuffer(buffer: Buffer): void } | null;
  [key: symbol]: unknown;
}

/** The `onread` option for a plain socket to a server. */
export function lendServerReads(borrower: Borrower): OnReadOpts {
  const callback = (size: number): boolean => {
    borrower(fromServers.subarray(0, size));
    return true;
  };
  return { buffer: fromServers, callback };
}

/** Does what `onread` does, an option that Node ignores on the server's side of TLS. */
export function lendClientReads(stream: Duplex, borrower: Borrower): void {
  const internals = stream as unknown as Internals;
  if (!(stream instanceof TLSSocket) || !internals._handle || stream.readableLength > 0) return;
  const keys = Object.getOwnPropertySymbols(stream);
  const [buffer, callback] = ['kBuffer', 'kBufferCb'].map((name) => keys.find((key) => key.description === name));
  if (!buffer || !callback) throw new Error(`The sockets of Node ${process.version} are not supported.`);
  internals[buffer] = fromClients;
  internals[callback] = (size: number) => borrower(fromClients.subarray(0, size));
  internals._handle.useUserBuffer(fromClients);
}

/** TLS encrypts into a buffer of its own within the call, unless the stream queues the write behind another. */
export function writeToStream(stream: Duplex, bytes: Buffer): void {
  const takenAtOnce = stream.writableLength === 0 && stream.writableCorked === 0 && stream instanceof TLSSocket;
  stream.write(takenAtOnce || bytes.buffer !== memory ? bytes : Buffer.from(bytes));
}

/** Hands the kernel what it takes at once, and leaves the rest, and any error, to the stream. */
export function writeToServer(socket: Socket, bytes: Buffer): void {
  const plain = socket.writableLength === 0 && !(socket instanceof TLSSocket);
  const fd = plain ? ((socket as unknown as Internals)._handle?.fd ?? -1) : -1;
  let written = 0;
  try {
    if (fd >= 0) written = writeSync(fd, bytes, 0, bytes.length);
  } catch {
    // The kernel's buffer is full, or the connection is broken.
  }
  if (written < bytes.length) writeToStream(socket, bytes.subarray(written));
}
