import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { matchesOrigin, normalizeOrigin } from '../../admin/data-api/origins.js';
import { MessageStream } from '../../admin/engines/postgres/queries/message-stream.js';
import { memberOf, partsOf } from '../../shared/raw-json.js';

const runs = { numRuns: Number(process.env.FUZZ_RUNS ?? 1000), seed: Number(process.env.FUZZ_SEED ?? 1) };

t.test('messages come out the same however the stream is cut', async (t) => {
  const property = fc.property(
    fc.array(fc.uint8Array()),
    fc.integer({ min: 1, max: 30 }),
    fc.nat(12),
    (bodies, size, keep) => {
      const stream = Buffer.concat(bodies.flatMap((body) => [Buffer.from([68, 0, 0, 0, body.length + 4]), body]));
      const seen: number[][] = [];
      const messages = new MessageStream({
        bytesToKeep: (_, length) => Math.min(length, keep),
        onMessage: (_, bytes, start, end) => seen.push([...bytes.subarray(start, end)]),
      });
      for (let at = 0; at < stream.length; at += size) messages.push(stream.subarray(at, at + size));
      assert.deepEqual(
        seen,
        bodies.map((body) => [...body.subarray(0, keep)]),
      );
    },
  );
  t.doesNotThrow(() => fc.assert(property, runs));
});

t.test("each parameter's source text is found in any JSON", async (t) => {
  const property = fc.property(fc.array(fc.jsonValue()), fc.jsonValue(), fc.nat(2), (params, other, indent) => {
    const body = JSON.stringify({ before: other, params, after: 'params' }, null, indent);
    assert.deepEqual(
      partsOf(memberOf(body, 'params')!).map((part) => JSON.parse(part)),
      JSON.parse(body).params,
    );
  });
  t.doesNotThrow(() => fc.assert(property, runs));
});

t.test('an origin pattern admits no look-alike', async (t) => {
  const cases = {
    'HTTPS://App.example.com:443/': [
      ['https://app.example.com'],
      ['http://app.example.com', 'https://app.example.com:1', 'null'],
    ],
    'https://*.example.com': [
      ['https://a.example.com', 'https://a.b.example.com'],
      [
        'https://example.com',
        'https://badexample.com',
        'https://a.example.com.bad.test',
        'https://bad.test/.example.com',
        'https://a.exampleXcom',
      ],
    ],
    'https://pr-*.example.com': [
      ['https://pr-1.example.com'],
      ['https://pr-1.x.example.com', 'https://pr-.example.com'],
    ],
    'http://localhost:*': [['http://localhost:3000', 'http://localhost'], ['http://localhost.bad.test:3000']],
  };
  for (const [pattern, [good, bad]] of Object.entries(cases)) {
    t.same(
      [...good, ...bad].filter((origin) => matchesOrigin(normalizeOrigin(pattern)!, origin)),
      good,
      pattern,
    );
  }
  t.same(
    ['example.com', 'https://*example.com', 'https://example.*', 'https://a.test/path', 'null'].filter(normalizeOrigin),
    [],
  );
});
