import fc from 'fast-check';
import t from 'tap';
import { Incoming } from '../../proxy/engines/postgres/client/incoming.js';
import { message } from '../../proxy/engines/postgres/wire/encode.js';
import { Outbox } from '../../proxy/sockets/outbox.js';
import { CONTINUED, MessageReader } from '../../shared/engines/postgres/message-reader.js';
import { WireError } from '../../shared/engines/postgres/sqlstate.js';

const RUNS = { numRuns: Number(process.env.FUZZ_RUNS ?? 1000), seed: Number(process.env.FUZZ_SEED ?? 1) };

const body = fc.oneof(fc.uint8Array({ maxLength: 12 }), fc.uint8Array({ minLength: 500, maxLength: 700 }));
const messages = fc.array(
  fc.tuple(fc.constantFrom(...'QPBESDdc'), body).map(([type, bytes]) => message(type, Buffer.from(bytes))),
  { maxLength: 8 },
);
const chunkSizes = fc.array(fc.oneof(fc.integer({ min: 1, max: 7 }), fc.integer({ min: 1, max: 2000 })), {
  minLength: 1,
});

/** Lends `reader` one chunk after another, as a socket does, and overwrites each when `onData` is done with it. */
function feed(reader: MessageReader, stream: Buffer, sizes: number[], onData: () => void) {
  for (let at = 0, turn = 0; at < stream.length; turn++) {
    const chunk = Buffer.from(stream.subarray(at, at + sizes[turn % sizes.length]));
    at += chunk.length;
    reader.push(chunk);
    onData();
    reader.giveBack(chunk);
    chunk.fill(0xff);
  }
}

/** Takes all that has arrived, having gathered `head` bytes of each message, and notes the types that it saw. */
function drain(reader: MessageReader, head: number, types: number[] = []) {
  const outbox = new Outbox();
  while (reader.next() && (reader.type === CONTINUED || reader.gather(head))) {
    if (reader.type !== CONTINUED) types.push(reader.type);
    outbox.add(reader.bytes, reader.start, reader.end);
    reader.consume();
  }
  return Buffer.from(outbox.take() ?? []);
}

t.test('however a stream is cut, its messages come out whole and in order', async (t) => {
  const property = fc.property(messages, chunkSizes, fc.integer({ min: 5, max: 800 }), (all, sizes, head) => {
    const [stream, reader] = [Buffer.concat(all), new MessageReader()];
    const [passed, types]: [Buffer[], number[]] = [[], []];
    feed(reader, stream, sizes, () => passed.push(drain(reader, head, types)));
    const inOrder = types.join() === all.map(([type]) => type).join();
    return stream.equals(Buffer.concat(passed)) && inOrder && reader.buffered === 0 && !reader.midMessage;
  });
  t.doesNotThrow(() => fc.assert(property, RUNS));
});

t.test('a rewind gives again all that came after the mark', async (t) => {
  const property = fc.property(messages, chunkSizes, fc.nat(4), fc.nat(40), (all, sizes, markAt, rewindAt) => {
    const [stream, reader] = [Buffer.concat(all), new MessageReader()];
    let passed: Buffer[] = [];
    let turn = 0;
    feed(reader, stream, sizes, () => {
      if (turn === markAt) reader.mark();
      if (turn >= markAt) passed.push(drain(reader, 5));
      if (turn++ !== markAt + rewindAt) return;
      reader.rewind();
      passed = [];
    });
    return stream.equals(Buffer.concat([...passed, drain(reader, 5)]));
  });
  t.doesNotThrow(() => fc.assert(property, RUNS));
});

t.test("a client's damaged stream is read or refused, and never crashes the reader", async (t) => {
  const damage = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 3 });
  const property = fc.property(messages, chunkSizes, damage, (all, sizes, changes) => {
    const [stream, input] = [Buffer.concat(all), new Incoming()];
    for (const [at, byte] of changes) stream[at % stream.length] = byte;
    try {
      feed(input, stream, sizes, () => {
        while (input.next() && input.ready() === true) input.consume();
      });
      return input.buffered <= stream.length;
    } catch (error) {
      return error instanceof WireError && ['08P01', '54000'].includes(error.sqlstate);
    }
  });
  t.doesNotThrow(() => fc.assert(property, RUNS));
});
