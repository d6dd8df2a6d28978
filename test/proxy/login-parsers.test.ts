import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { cstring, int16, int32 } from '../../proxy/engines/postgres/wire/encode.js';
import * as scram from '../../proxy/engines/postgres/wire/scram.js';
import { parseStartupPacket, startupBodyLength } from '../../proxy/engines/postgres/wire/startup.js';
import { parseProxyHeader } from '../../proxy/login/proxy-header.js';
import { normalizeAddress } from '../../shared/addresses.js';
import { Refusal } from '../../shared/errors.js';
import { deriveScramKeys } from '../../shared/secrets/scram.js';
import { saslInitial, startupPacket } from '../support/raw-login.js';

const RUNS = { numRuns: Number(process.env.FUZZ_RUNS ?? 1000), seed: Number(process.env.FUZZ_SEED ?? 1) };

function property<Value>(name: string, arbitrary: fc.Arbitrary<Value>, check: (value: Value) => void) {
  t.test(name, async (t) => t.doesNotThrow(() => fc.assert(fc.property(arbitrary, check), RUNS)));
}

/** The result, or undefined for a refusal. Any other error fails the property. */
function refusable<Result>(parse: () => Result) {
  try {
    return parse();
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
  }
}

const bytes = (minLength: number, maxLength = minLength) => fc.uint8Array({ minLength, maxLength }).map(Buffer.from);

/** Valid input with a few stretches replaced, which reaches deeper than noise does. */
const damaged = (valid: fc.Arbitrary<Buffer>) =>
  fc
    .tuple(valid, fc.array(fc.tuple(fc.nat(), fc.nat(3), bytes(0, 3)), { minLength: 1, maxLength: 3 }))
    .map(([original, edits]) =>
      edits.reduce((input, [place, removed, added]) => {
        const at = place % (input.length + 1);
        return Buffer.concat([input.subarray(0, at), added, input.subarray(at + removed)]);
      }, original),
    );

const parameters = fc.dictionary(
  fc.string({ minLength: 1 }).filter((name) => !name.startsWith('_pq_.')),
  fc.string(),
);

property('a start-up packet is read back as it was written', parameters, (given) => {
  const packet = startupPacket(given);
  assert.equal(startupBodyLength(packet), packet.length - 4);
  assert.deepEqual(parseStartupPacket(packet.subarray(4)), {
    kind: 'startup',
    minorVersion: 0,
    parameters: new Map(Object.entries(given)),
    extensions: [],
  });
});

property(
  'a damaged start-up packet is refused, or has only well-formed parameters',
  damaged(parameters.map((given) => startupPacket(given).subarray(4))).filter((body) => body.length >= 4),
  (body) => {
    const packet = refusable(() => parseStartupPacket(body));
    if (packet?.kind !== 'startup') return;
    assert.equal(body.at(-1), 0);
    for (const [name, value] of packet.parameters) assert(name && body.includes(cstring(`${name}\0${value}`)));
  },
);

property('no length asks for more than a login needs', fc.oneof(fc.integer(), fc.nat(20_000)), (length) => {
  const startup = refusable(() => startupBodyLength(int32(length)));
  assert.equal(startup, length >= 8 && length <= 10_000 ? length - 4 : undefined);
  const sasl = refusable(() => scram.saslBodyLength(Buffer.concat([Buffer.from('p'), int32(length)])));
  assert.equal(sasl, length >= 4 && length <= 2_048 ? length - 4 : undefined);
});

// The exchange in section 3 of RFC 7677.
const salt = Buffer.from('W22ZaJ0SNY7soEsUEjb6gQ==', 'base64');
const verifier = await deriveScramKeys('pencil', salt, 4096);
const first = scram.parseClientFirst(
  saslInitial('SCRAM-SHA-256', 'n,,n=user,r=rOprNGfwEbeRWgbNEkqO').subarray(5),
  undefined,
);
const challenge = scram.makeChallenge(first, '%hvYDpWUa2RaTCAfuxFIlj)hNlF$k0', salt, 4096);
const final = Buffer.from(`c=biws,r=${challenge.nonce},p=dHzbZapWIk4jUhN+Ute9ytag9zjfMHgsqmmiz7AndVQ=`);

t.test("the standard's example logs in", async (t) => {
  const proof = scram.parseClientFinal(final, challenge);
  t.ok(scram.proves(proof, verifier));
  t.equal(scram.saslFinal(proof, verifier).toString('latin1', 9), 'v=6rriTRBi23WpRR/wtup+mMhUZUn/dB5nLTJRsjl95G4=');
});

property('a damaged proof never logs in', damaged(fc.constant(final)), (body) => {
  const proof = refusable(() => scram.parseClientFinal(body, challenge));
  if (proof && scram.proves(proof, verifier)) assert.deepEqual(proof, scram.parseClientFinal(final, challenge));
});

const endPoint = Buffer.alloc(32, 7);
const firstTexts = fc
  .tuple(fc.constantFrom('n', 'y', 'p=tls-server-end-point'), fc.base64String({ minLength: 4 }))
  .map(([flag, nonce]) => Buffer.from(`${flag},,n=,r=${nonce}`));
const initialResponses = fc
  .tuple(fc.constantFrom('SCRAM-SHA-256', 'SCRAM-SHA-256-PLUS'), fc.oneof(firstTexts, damaged(firstTexts)))
  .map(([mechanism, text]) => Buffer.concat([cstring(mechanism), int32(text.length), text]));

property(
  'a first SCRAM message is refused, or binds the channel exactly when its mechanism says so',
  fc.oneof(initialResponses, damaged(initialResponses)),
  (body) => {
    const parsed = refusable(() => scram.parseClientFirst(body, endPoint));
    if (!parsed) return;
    assert.match(parsed.nonce, /^[^\s,\0]+$/);
    const bound = Buffer.concat([Buffer.from('p=tls-server-end-point,,'), endPoint]).toString('base64');
    assert.equal(parsed.binding, body.includes('SCRAM-SHA-256-PLUS\0') ? bound : 'biws');
  },
);

const textHeaders = fc
  .oneof(
    fc.ipV4().map((source) => ({ source, family: 4 })),
    bytes(16).map((raw) => ({ source: raw.toString('hex').replace(/....(?!$)/g, '$&:'), family: 6 })),
  )
  .map(({ source, family }) => ({ source, header: Buffer.from(`PROXY TCP${family} ${source} ${source} 1 65535\r\n`) }));
const binaryHeaders = fc.tuple(fc.oneof(bytes(4), bytes(16)), bytes(0, 40)).map(([raw, extensions]) => {
  const rest = Buffer.concat([raw, Buffer.alloc(raw.length + 4), extensions]);
  const fixed = [
    Buffer.from('\r\n\r\n\0\r\nQUIT\n'),
    Buffer.of(0x21, raw.length === 4 ? 0x11 : 0x21),
    int16(rest.length),
  ];
  const source = raw.length === 4 ? raw.join('.') : raw.toString('hex').replace(/....(?!$)/g, '$&:');
  return { source, header: Buffer.concat([...fixed, rest]) };
});
const headers = fc.oneof(textHeaders, binaryHeaders);

property(
  'a PROXY header gives its source and length, however it is cut and whatever follows',
  fc.tuple(headers, bytes(0, 200), fc.nat()),
  ([{ source, header }, following, cut]) => {
    const parsed = parseProxyHeader(Buffer.concat([header, following]))!;
    assert.equal(parsed.length, header.length);
    assert.equal(normalizeAddress(parsed.source!), normalizeAddress(source));
    assert.equal(parseProxyHeader(header.subarray(0, cut % header.length)), undefined);
  },
);

property(
  'a damaged PROXY header is refused or names an address, and is never waited on for ever',
  damaged(headers.map(({ header }) => header)),
  (input) => {
    const parsed = refusable(() => parseProxyHeader(Buffer.concat([input, Buffer.alloc(4096)])) ?? 'incomplete');
    assert(parsed !== 'incomplete');
    if (parsed?.source !== undefined) assert(normalizeAddress(parsed.source));
  },
);
