/** Properties of the codec and of the check on what a command names. `npm run fuzz -- mongodb` runs them with other seeds. */
import * as BSON from 'bson';
import fc from 'fast-check';
import t from 'tap';
import { hideInCommand } from '../../../proxy/engines/mongodb/guard/hide.js';
import { Reach } from '../../../proxy/engines/mongodb/guard/reach.js';
import { edit, elementsOf, encode } from '../../../shared/engines/mongodb/bson.js';
import { Command, MessageReader } from '../../../shared/engines/mongodb/messages.js';
import { redactCommand } from '../../../shared/engines/mongodb/redact.js';
import { Refusal } from '../../../shared/errors.js';
import { bodySection, joined, message, query, sequenceSection } from './packets.js';

const RUNS = { numRuns: Number(process.env.FUZZ_RUNS ?? 300), seed: Number(process.env.FUZZ_SEED ?? 1) };
const holds = (name: string, property: fc.IProperty<any>) =>
  t.test(name, async (t) => t.doesNotThrow(() => fc.assert(property, RUNS)));

const name = fc.stringMatching(/^[a-z]{1,6}$/);
const scalar = fc.oneof(
  fc.integer(),
  fc.double(),
  fc.boolean(),
  fc.string().map((text) => `SECRET${text}`),
  fc.constantFrom(
    null,
    new Date(5),
    2n ** 40n,
    new BSON.ObjectId('a'.repeat(24)),
    new BSON.Binary(Buffer.from('SECRET'), 2),
    new BSON.BSONRegExp('SECRET', 'i'),
    new BSON.Code('SECRET'),
    new BSON.Code('SECRET', { a: 1 }),
    new BSON.BSONSymbol('SECRET'),
    new BSON.Timestamp(9n),
    BSON.Decimal128.fromString('1.5'),
    new BSON.MinKey(),
    new BSON.MaxKey(),
  ),
);
const { document } = fc.letrec<any>((tie) => ({
  document: fc.dictionary(name, tie('value'), { maxKeys: 4, noNullPrototype: true }),
  value: fc.oneof({ maxDepth: 3 }, scalar, tie('document'), fc.array(tie('value'), { maxLength: 3 })),
})) as { document: fc.Arbitrary<Record<string, unknown>> };

const WRAPPERS = [
  (pipeline: object[]) => ({ $lookup: { from: 'a', pipeline, as: 'b' } }),
  (pipeline: object[]) => ({ $unionWith: { coll: 'a', pipeline } }),
  (pipeline: object[]) => ({ $facet: { first: [], second: pipeline } }),
  (pipeline: object[]) => ({ $rankFusion: { input: { pipelines: { one: pipeline } } } }),
];
const NAMERS = [
  (db: string, coll: string) => ({ $lookup: { from: { db, coll } } }),
  (db: string, coll: string) => ({ $graphLookup: { from: { coll, db } } }),
  (db: string, coll: string) => ({ $unionWith: { db, coll } }),
  (db: string, coll: string) => ({ $out: { db, coll } }),
  (db: string, coll: string) => ({ $merge: { into: { db, coll } } }),
];
const CARRIERS = [
  (pipeline: object[]) => ({ aggregate: 'a', pipeline }),
  (pipeline: object[]) => ({ explain: { aggregate: 'a', pipeline } }),
  (pipeline: object[]) => ({ create: 'v', viewOn: 'a', pipeline }),
  (pipeline: object[]) => ({ collMod: 'v', viewOn: 'a', pipeline }),
];
/** Makes a command that names a collection somewhere deep in a pipeline. */
const naming = fc
  .tuple(
    fc.constantFrom(...CARRIERS),
    fc.array(fc.constantFrom(...WRAPPERS), { maxLength: 6 }),
    fc.constantFrom(...NAMERS),
    document,
  )
  .map(([carry, wrappers, namer, $match]) => (db: string, coll: string) => ({
    ...carry(wrappers.reduce((inner: object[], wrap) => [{ $match }, wrap(inner)], [namer(db, coll)])),
    $db: 'mine',
  }));
const request = fc.oneof(
  naming.map((make) => message([bodySection(make('mine', 'a'))])),
  document.map((one) =>
    message([sequenceSection('updates', [one, one]), bodySection({ update: 'a', $clusterTime: one, $db: 'mine' })]),
  ),
  document.map((filter) => message([bodySection({ listCollections: 1, filter, $db: 'mine' })])),
  document.map((one) => message([bodySection({ bulkWrite: 1, ops: [one], nsInfo: [{ ns: 'mine.a' }], $db: 'admin' })])),
  document.map((client) => query({ isMaster: 1, client })),
);

function refusalOf(bytes: Buffer) {
  try {
    const command = new Command(bytes);
    const reach = new Reach(command, 'mine');
    void [reach.creates, hideInCommand(command, reach), redactCommand(command.body)];
    return undefined;
  } catch (error) {
    if (error instanceof Refusal) return error;
    throw error;
  }
}

holds(
  'fields are found where the library put them',
  fc.property(document, (fields) => {
    const bytes = joined(fields);
    const found = [...elementsOf(bytes)].map((element) => [element.name, element]);
    return encode(Object.fromEntries(found)).equals(bytes);
  }),
);

holds(
  'an edit changes only what it names',
  fc.property(document, document, name, (fields, changes, removed) => {
    const expected = BSON.serialize({ ...fields, ...changes, [removed]: undefined }, { ignoreUndefined: true });
    return edit(joined(fields), { ...changes, [removed]: undefined }).equals(expected);
  }),
);

holds(
  'messages are the same however they are cut into chunks',
  fc.property(fc.array(request, { maxLength: 3 }), fc.integer({ min: 1, max: 300 }), (requests, size) => {
    const [stream, reader, found] = [Buffer.concat(requests), new MessageReader(), [] as Buffer[]];
    for (let at = 0; at < stream.length; at += size) {
      reader.push(stream.subarray(at, at + size));
      for (let next = reader.next(); next; next = reader.next()) found.push(next);
    }
    return reader.buffered === 0 && requests.every((one, index) => one.equals(found[index]));
  }),
);

holds(
  'a backend gets the request without its checksum, flags, cluster time and read preference',
  fc.property(document, document, fc.boolean(), (fields, one, bodyFirst) => {
    const order = (body: Buffer) => [body, sequenceSection('DOCUMENTS', [one])].sort(() => (bodyFirst ? 1 : -1));
    const body = bodySection({ Insert: 'a', $clusterTime: one, ...fields, $readPreference: one, $db: 'mine' });
    const command = new Command(message([...order(body), Buffer.alloc(4)], 0x10003));
    const expected = message(order(bodySection({ Insert: 'a', ...fields, $db: 'mine' })));
    return command.message.equals(expected) && command.documents('DOCUMENTS')[0].equals(joined(one));
  }),
);

holds(
  "another database or Tenantry's collection is found at any depth",
  fc.property(naming, (make) => {
    const reasonFor = (db: string, coll: string) => refusalOf(message([bodySection(make(db, coll))]))?.reason;
    return (
      !reasonFor('mine', 'a') &&
      reasonFor('other', 'a') === 'forbidden' &&
      reasonFor('mine', '_tenantry') === 'forbidden'
    );
  }),
);

holds(
  'a spoiled request is passed or refused, and nothing else',
  fc.property(
    request,
    fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 4 }),
    fc.nat(30),
    (bytes, damage, cut) => {
      const spoiled = Buffer.from(bytes.subarray(0, Math.max(21, bytes.length - (cut > 20 ? cut : 0))));
      for (const [at, byte] of damage) spoiled[at % spoiled.length] = byte;
      refusalOf(spoiled);
    },
  ),
);

holds(
  'a log shows no value, wherever the command is cut off',
  fc.property(document, fc.nat(400), (filter, length) => {
    const body = joined({ find: 'orders', filter });
    return (
      redactCommand(body).startsWith('{"find": "orders", "filter": {') &&
      !redactCommand(body.subarray(0, length)).includes('SECRET')
    );
  }),
);
