import { BSON } from 'mongodb';
import t from 'tap';
import { quoteCells } from '../../../dashboard/pages/console/cells.js';
import { mint } from '../../accounts/people.js';
import { run as runProgram, TENANTRY } from '../../support/programs.js';
import { all, newBlueprint, open } from './blueprints.js';
import { physicalUrl, startNode } from './support.js';

const node = await startNode(t, { env: { TZ: 'Asia/Kathmandu', TENANTRY_MAX_RESULT_MB: '1' } });
const account = await node.signUp();
const plain = await account.post('/workspaces', { name: 'plain', database: 'mongodb', mode: 'control' });
const direct = await open(t, await physicalUrl(node, plain.connection_string));

const PLAIN = '/workspaces/plain/queries';
const run = (query: string, params?: unknown[]) => account.call('POST', PLAIN, { query, params });
const documents = async (query: string, params?: unknown[]) =>
  (await account.post(PLAIN, { query, params })).result.documents;

t.test('each value is stored with its type, and comes back with all its digits', async (t) => {
  const id = '0123456789abcdef01234567';
  const values: [written: string, type: string, read: unknown][] = [
    ['-7', 'int', -7],
    ['0x10', 'int', 16],
    ['1.0', 'double', 1],
    ['.30000000000000004', 'double', 0.30000000000000004],
    ['1700000000000', 'double', 1700000000000],
    ['-1.7976931348623157e308', 'double', -1.7976931348623157e308],
    ['-Infinity', 'double', { $numberDouble: '-Infinity' }],
    ['9007199254740993', 'long', { $numberLong: '9007199254740993' }],
    ['NumberLong(-9223372036854775808)', 'long', { $numberLong: '-9223372036854775808' }],
    ['{"$numberLong": "5"}', 'long', 5],
    ['NumberDecimal(0.10)', 'decimal', { $numberDecimal: '0.10' }],
    ['0.1234567890123456789012', 'decimal', { $numberDecimal: '0.1234567890123456789012' }],
    ['18446744073709551616', 'decimal', { $numberDecimal: '18446744073709551616' }],
    [`ObjectId('${id}')`, 'objectId', { $oid: id }],
    [`{"$oid": "${id}"}`, 'objectId', { $oid: id }],
    ['ISODate("2026-01-31T10:00:00.001")', 'date', { $date: '2026-01-31T10:00:00.001Z' }],
    ['new Date(-1)', 'date', { $date: { $numberLong: '-1' } }],
    ['{"$date": {"$numberLong": "1000"}}', 'date', { $date: '1970-01-01T00:00:01Z' }],
    [
      'UUID("00000000-0000-4000-8000-000000000000")',
      'binData',
      { $binary: { base64: 'AAAAAAAAQACAAAAAAAAAAA==', subType: '04' } },
    ],
    ['BinData(0, "AP8=")', 'binData', { $binary: { base64: 'AP8=', subType: '00' } }],
    ['/a\\/.b/is', 'regex', { $regularExpression: { pattern: 'a\\/.b', options: 'is' } }],
    ['Timestamp(4294967295, 1)', 'timestamp', { $timestamp: { t: 4294967295, i: 1 } }],
    ['MinKey', 'minKey', { $minKey: 1 }],
    [`'é😀 \\0 " \\' ; // \${a}'`, 'string', `é😀 \0 " ' ; // \${a}`],
    ['[null, true, {}]', 'array', [null, true, {}]],
  ];
  await documents(`db.every.insertMany([${values.map(([written], _id) => `{ _id: ${_id}, value: ${written} }`)}])`);
  const types = await direct
    .collection('every')
    .aggregate([{ $project: { type: { $type: '$value' } } }])
    .toArray();
  t.strictSame(
    types.map(({ type }) => type),
    values.map(([, type]) => type),
  );
  const read = await documents('db.every.find().sort({ _id: 1 })');
  t.strictSame(
    read.map(({ value }: any) => value),
    values.map(([, , value]) => value),
  );

  await documents('db.order.insertOne({ _id: 1, z: 1, 2: 2, 1: 3, __proto__: 4 })');
  const [stored] = (await direct.command({ find: 'order' }, { fieldsAsRaw: { firstBatch: true } })).cursor.firstBatch;
  const fields = new Map<string, number>([
    ['_id', 1],
    ['z', 1],
    ['2', 2],
    ['1', 3],
    ['__proto__', 4],
  ]);
  t.same(stored, BSON.serialize(fields));
});

t.test("mongosh's methods and commands give their results", async (t) => {
  const cases: [string, unknown, number?][] = [
    ['db.n.insertMany([{ _id: 1, k: "a" }, { _id: 2, k: "b" }, { _id: 3, k: "b" }])', [{ insertedIds: [1, 2, 3] }], 3],
    [
      '\uFEFF// first\r\ndb.n\r\n  .find({ k: { $regex: "B", $options: "i" } }, { k: 0 }).sort({ _id: -1 }).skip(1).limit(5).toArray();',
      [{ _id: 2 }],
    ],
    ['{"find": "n", "filter": {"_id": {"$numberLong": "1"}}}', [{ _id: 1, k: 'a' }]],
    ['db.getCollection("n").findOne({ _id: 9 })', []],
    ['db["n"].countDocuments({ k: "b" })', [{ count: 2 }]],
    ['db.n.find({ k: "z" }).count()', [{ count: 0 }]],
    ['db.n.distinct("k")', [{ values: ['a', 'b'] }]],
    [
      'db.n.aggregate([{ $group: { _id: "$k", n: { $sum: 1 } } }, { $sort: { n: 1 } }])',
      [
        { _id: 'a', n: 1 },
        { _id: 'b', n: 2 },
      ],
    ],
    ['db.n.updateMany({ k: "b" }, { $set: { k: "c" } })', [{ matchedCount: 2, modifiedCount: 2, upsertedCount: 0 }], 2],
    [
      'db.n.findOneAndUpdate({ _id: 1 }, { $inc: { v: 2 * 3 } }, { returnDocument: "after" })',
      [{ _id: 1, k: 'a', v: 6 }],
    ],
    [
      'db.n.bulkWrite([{ replaceOne: { filter: { _id: 1 }, replacement: {} } }, { deleteOne: { filter: { _id: 2 } } }]); db.n.find()',
      [{ _id: 1 }, { _id: 3, k: 'c' }],
    ],
    ['db.n.renameCollection("a.b")\ndb.a.b.deleteMany({})', [{ deletedCount: 2 }], 2],
    ['db.runCommand("ping")', [{ ok: 1 }]],
  ];
  for (const [query, wanted, count = (wanted as unknown[]).length] of cases) {
    t.strictSame((await run(query)).body.result, { documents: wanted, row_count: count }, query);
  }
  t.match(await documents('show collections'), { length: 3 });
  await documents('db.p.insertOne({ _id: $1, text: $2 })', [
    { $numberLong: '9007199254740993' },
    '"}); db.p.drop() //',
  ]);
  t.match(await all(direct, 'p'), [{ text: '"}); db.p.drop() //' }]);
  t.match(await run('db.p.find({ text: $1 })', [{ $ne: null }]), { status: 400, body: { error: /cannot hold \$ne/ } });
});

t.test('a parameter that begins with $ is a value everywhere, and never a path', async (t) => {
  const text = '$secret';
  const stored = { _id: text, secret: 'kept', fields: [text], pipeline: [{ $set: { a: text } }] };
  t.same(
    await documents('db.d.insertOne({ _id: $1, secret: "kept", fields: [$1], pipeline: [{ $set: { a: $1 } }] })', [
      text,
    ]),
    [{ insertedId: text }],
  );
  const cases: [string, object[]][] = [
    ['db.d.find({ _id: $1 })', [stored]],
    ['db.d.find({ $or: [{ $expr: { $eq: ["$secret", $1] } }] })', []],
    ['db.d.find({}, { _id: 0, a: $1, b: "$secret", c: { $literal: $1 } })', [{ a: text, b: 'kept', c: text }]],
    ['db.d.find({ $expr: { $eq: ["$_id", "$$v"] } }, { _id: 1 }, { let: { v: $1 } })', [{ _id: text }]],
    ['db.d.aggregate([{ $match: { _id: $1 } }, { $group: { _id: $2 } }])', [{ _id: { in: [text] } }]],
    [
      'db.d.aggregate([{ $facet: { a: [{ $match: { _id: $1 } }, { $replaceWith: { b: $1 } }] } }])',
      [{ a: [{ b: text }] }],
    ],
    [
      'db.d.aggregate([{ $lookup: { from: "d", as: "a", pipeline: [{ $match: { _id: $1 } }, { $replaceWith: $2 }] } }, { $replaceWith: { a: "$a" } }])',
      [{ a: [{ in: [text] }] }],
    ],
    [
      'db.d.updateOne({ _id: $1 }, [{ $set: { a: $1 } }]); db.d.updateOne({}, { $set: { b: $1 } }); db.d.find()',
      [{ ...stored, a: text, b: text }],
    ],
    [
      'db.d.findOneAndUpdate({}, [{ $set: { secret: $1 } }], { returnDocument: "after", projection: { _id: 0, secret: 1 } })',
      [{ secret: text }],
    ],
  ];
  for (const [query, wanted] of cases) t.strictSame(await documents(query, [text, { in: [text] }]), wanted, query);
  const pattern = { $regularExpression: { pattern: '.', options: '' } };
  t.match(await run('db.d.find({ _id: $1 })', [pattern]), { status: 400, body: { error: /cannot hold \$regular/ } });
  t.same(await documents('db.d.countDocuments({ _id: RegExp($1) })', ['secret$']), [{ count: 1 }]);
});

t.test('text that is no statement runs nothing, and says where it is wrong', async (t) => {
  const cases: [string, RegExp][] = [
    ['process.exit(1)', /such as db.orders.find/],
    ['db.a.find({ a: require("fs") })', /JavaScript is not run/],
    ['db.a.find().forEach(() => 1)', /JavaScript is not run/],
    ['db.a.find({ get a() {} })', /JavaScript is not run/],
    ['db.a.find({ ...b })', /JavaScript is not run/],
    ['db.a.constructor("return 1")', /has no method constructor/],
    ['db.getSiblingDB("admin").a.find()', /has no method getSiblingDB/],
    ['db.a.find({ a: paid })', /line 2, at "paid.*put text in quotes/],
    ['db.a.find({ a: 1', /line 2, at its end/],
    ['db.a.find({ a: 1, a: 2 })', /given twice/],
    ['db.a.find({ "a\\0": 1 })', /null bytes/],
    ['db.a.find({ a: NumberLong("9223372036854775808") })', /does not fit/],
    ['db.a.find({ a: ISODate("soon") })', /not a date/],
    ['db.a.find({ a: ISODate("2026-02-30") })', /not a date/],
    ['db.a.find({ a: new Date("01/02/2026") })', /not a date/],
    ['db.a.find({ a: $1 })', /no value for \$1/],
    ['db.a.deleteMany()', /document, such as {}, is missing/],
    ['db.a.updateOne({}, { a: 1 })', /needs operators/],
    [`db.a.find(${'{a:'.repeat(200)}1${'}'.repeat(200)})`, /nested over/],
    [`db.a.find(${'['.repeat(100_000)})`, /cannot be read/],
    ['SELECT * FROM a', /such as db.orders.find/],
    ['{"find": "a", "$db": "admin"}', /leave out \$db/],
    ['db.a.aggregate([{ $changeStream: {} }])', /use a driver/],
  ];
  for (const [query, error] of cases) {
    t.match(await run(`db.ran.insertOne({})\n;${query}`), { status: 400, body: { error } }, query.slice(0, 60));
  }
  t.same(await all(direct, 'ran'), []);
  t.match(await run('db.twice.insertMany([{ _id: 1 }, { _id: 1 }])'), {
    status: 400,
    body: { errno: 11000, error_name: 'DuplicateKey', error: /wrote 1 document, which stays/ },
  });
});

t.test('a result is cut at the limits, and leaves no cursor', async (t) => {
  await direct.collection<any>('many').insertMany(Array.from({ length: 10_002 }, (_, _id) => ({ _id })));
  t.match((await run('db.many.aggregate([])')).body, {
    truncated_by: 'rows',
    result: { row_count: 10_000, documents: { length: 10_000 } },
  });
  t.match((await run('db.many.find().skip(2)')).body, { truncated: false, result: { row_count: 10_000 } });
  t.match((await run(`db.many.find({}, { pad: "${'x'.repeat(1000)}" })`)).body, { truncated_by: 'bytes' });
  t.equal(Number((await direct.admin().serverStatus()).metrics.cursor.open.total), 0);
});

t.test('tenants take queries within their roles, one at a time or all at once', async (t) => {
  const app = await newBlueprint(t, node, account, 'db.createCollection("orders", { validator: { n: { $gt: 0 } } })');
  const a = await app.tenant('a', { orders: [{ _id: 1, n: 1 }] });
  await app.tenant('b');
  const inTenant = (query: string, api = account.as(account.apiKey)) =>
    api.call('POST', `/tenants/${a.tenant_id}/query`, { blueprint: app.name, query });
  const inAll = (query: string) =>
    account.call('POST', '/admin/query', { blueprint: app.name, all_tenants: true, query });
  const reader = (await mint(account, 'read', 'tenant', { scope_values: [a.tenant_id] })).api;
  t.has(await inTenant('db.orders.find()', reader), { status: 200 });
  t.has(await inTenant('db.orders.deleteMany({})', reader), { status: 403, body: { errno: 13 } });
  t.has(await inTenant('db._tenantry.find()'), { status: 403 });
  t.match(await inTenant('db.orders.insertOne({ n: 0 })'), { status: 400, body: { errno: 121, detail: /\$gt/ } });
  for (const ask of [inTenant, inAll])
    t.has(await ask('db.orders.drop()'), { status: 400, body: { reason: 'ddl_on_tenant' } });
  t.match((await inAll('db.orders.insertOne({ _id: 1, n: 2 })')).body, {
    failed: 1,
    results: [{ errno: 11000 }, { result: { row_count: 1 } }],
  });
  const env = { TENANTRY_URL: node.url, TENANTRY_API_KEY: account.apiKey };
  const { stdout } = await runProgram(
    process.execPath,
    [TENANTRY, 'query', 'db.orders.find()', '--all-tenants', '--blueprint', app.name],
    { env },
  );
  t.match(stdout, /-a:\n{"_id":1,"n":1}\n\(1 document\)\n\n.*-b:\n{"_id":1,"n":2}/);
});

t.test("the dashboard's console gets each document as it was sent", async (t) => {
  const document = '{"b":1e400,"2":{"rows":[1]}}';
  const { result } = JSON.parse(quoteCells(`{"result":{"documents":[${document}],"row_count":1}}`));
  t.strictSame(result, { columns: [{ name: 'document', type: 'json' }], rows: [[document]], row_count: 1 });
});
