/** Properties of the codec. `npm run fuzz -- redis` runs them with other seeds. */
import fc from 'fast-check';
import t from 'tap';
import { commandOf, commandsFor } from '../../../shared/engines/redis/commands.js';
import { Request, RequestReader, splitWords } from '../../../shared/engines/redis/requests.js';
import { bytesOf, decode, encode, ProtocolError, ReplyScanner } from '../../../shared/engines/redis/resp.js';

const RUNS = { numRuns: Number(process.env.FUZZ_RUNS ?? 500), seed: Number(process.env.FUZZ_SEED ?? 1) };
const holds = (name: string, property: fc.IProperty<any>) =>
  t.test(name, async (t) => t.doesNotThrow(() => fc.assert(property, RUNS)));
const same = (a: unknown, b: unknown) => JSON.stringify(a) === JSON.stringify(b);

const text = fc.uint8Array({ maxLength: 30 }).map((array) => Buffer.from(array).toString('latin1'));
const command = fc.array(text, { minLength: 1, maxLength: 5 });
const cuts = fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1 });
const pieces = [
  '*',
  '$',
  '\r\n',
  '\r',
  '\n',
  '0',
  '1',
  '2',
  '-',
  'a',
  '"',
  "'",
  '\\',
  ' ',
  '*1\r\n',
  '$1\r\n',
  '%',
  ':',
];
const garbage = fc.array(fc.constantFrom(...pieces), { maxLength: 30 }).map((parts) => bytesOf(parts.join('')));

function* chunksOf(bytes: Buffer, sizes: number[]) {
  for (let [at, turn] = [0, 0]; at < bytes.length; at += sizes[turn++ % sizes.length]) {
    yield Buffer.from(bytes.subarray(at, at + sizes[turn % sizes.length]));
  }
}

/** Each request's bytes, and last any protocol error. Chunks are only lent, and a request may wait for its turn. */
function read(bytes: Buffer, sizes: number[]) {
  const reader = new RequestReader({ words: 100, bytes: 1_000 });
  const found: string[] = [];
  const takeAll = () => {
    for (let request = reader.peek(); request; reader.take(), request = reader.peek()) {
      if (!encode(request.words()).equals(request.copy().bytes)) throw new Error('A server might read it otherwise.');
      found.push(request.copy().bytes.toString('latin1'));
    }
  };
  try {
    for (const chunk of chunksOf(bytes, sizes)) {
      reader.push(chunk);
      if (chunk.length % 3 > 0) takeAll();
      reader.giveBack(chunk);
      chunk.fill(0);
    }
    takeAll();
  } catch (error) {
    if (!(error instanceof ProtocolError)) throw error;
    found.push(error.message);
  }
  return found;
}

holds(
  'requests are read as they were written, however they are cut',
  fc.property(fc.array(command), cuts, (commands, sizes) =>
    same(
      read(Buffer.concat(commands.map(encode)), sizes),
      commands.map((words) => encode(words).toString('latin1')),
    ),
  ),
);

holds(
  'any bytes give well-formed requests or a protocol error, and the same however they are cut',
  fc.property(garbage, cuts, (bytes, sizes) => same(read(bytes, sizes), read(bytes, [1_000]))),
);

holds(
  'quoted words are split as they were written',
  fc.property(command, (words) => {
    const quoted = words.map((word) => `"${bytesOf(word).toString('hex').replace(/../g, '\\x$&')}"`);
    return same(splitWords(quoted.join(' \t')), words);
  }),
);

const { reply } = fc.letrec<{ reply: string }>((tie) => ({
  reply: fc.oneof(
    { maxDepth: 3 },
    fc.constantFrom('+OK', '-ERR 1', ':-12', '$-1', '*-1', '_', '#t', ',1.5e3', '(123').map((line) => `${line}\r\n`),
    fc.tuple(fc.constantFrom(...'$=!'), text).map(([type, body]) => `${type}${body.length}\r\n${body}\r\n`),
    fc
      .tuple(fc.constantFrom(...'*~>%'), fc.array(tie('reply'), { maxLength: 3 }))
      .map(([type, parts]) => `${type}${parts.length}\r\n${parts.join('').repeat(type === '%' ? 2 : 1)}`),
    tie('reply').map((value) => `|1\r\n+key\r\n${value}${value}`),
  ),
}));

holds(
  'replies are followed to their ends, however they are cut',
  fc.property(fc.array(reply), cuts, (replies, sizes) => {
    const [scanner, found] = [new ReplyScanner(), ['']];
    for (const chunk of chunksOf(bytesOf(replies.join('')), sizes)) {
      for (let [at, end] = [0, 0]; end >= 0 && at < chunk.length; at = end) {
        end = scanner.scan(chunk, at);
        found[found.length - 1] += chunk.toString('latin1', at, end < 0 ? undefined : end);
        if (end >= 0) found.push('');
      }
    }
    return same(found, [...replies, '']);
  }),
);

holds(
  'any bytes are decoded or refused',
  fc.property(garbage, (bytes) => {
    try {
      return decode(bytes) !== undefined;
    } catch (error) {
      return error instanceof ProtocolError;
    }
  }),
);

t.test('each command is found in any letter case, and by its name alone', async (t) => {
  const nameOf = (...words: string[]) => commandOf(Request.of(words))?.name;
  const names = commandsFor('owner');
  t.same(
    names.map((name) => nameOf(...name.toUpperCase().split('|'))),
    names,
  );
  t.same([nameOf('script|load'), nameOf('get '), nameOf('sort\x7fro'), nameOf('')], Array(4).fill(undefined));
});
