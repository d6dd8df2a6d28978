/**
 * The MongoDB proxy at its default settings against HAProxy ending TLS in front of the same server, in alternating rounds.
 * Linux only. `npm run bench -- mongodb [row ...] [--rounds 5] [--seconds 2] [--clients 32]`
 */
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { UUID } from 'bson';
import { logIn } from '../shared/engines/mongodb/scram.js';
import { bodySection, connectRaw, message } from '../test/engines/mongodb/packets.js';
import { connect, physicalUrl } from '../test/engines/mongodb/support.js';
import { withParts } from '../test/support/postgres.js';
import { run } from '../test/support/programs.js';
import { scratchFolder } from '../test/support/scratch.js';
import { startTenantry } from '../test/support/tenantry.js';
import { until } from '../test/support/wait.js';
import { launchHaproxy } from './haproxy.js';
import { alternate, milliseconds, numberFlags, report } from './measure.js';
import { peakGrowthMegabytes } from './proxy-rig/processes.js';

const DOCUMENTS = 20_000;
const CURSOR_MEGABYTES = 200;
const $db = 'app__acme';
/** Stands in a request for a number that changes each time. */
const MARK = 0x7e7e7e7e;
// Memory comes first, while the proxy has no freed memory to use again.
const ROWS = {
  cursor,
  finds: () =>
    throughput('finds by _id', { find: 'items', filter: { _id: MARK }, limit: 1, singleBatch: true }, 'text'),
  inserts: () =>
    throughput(
      'single inserts',
      { insert: 'events', documents: [{ n: MARK, text: 'x'.repeat(200) }] },
      'n\0\x01\0\0\0',
    ),
  move,
};

const { words: chosen, ...options } = numberFlags({ rounds: 5, seconds: 2, clients: 32 });
if (chosen.some((name) => !(name in ROWS))) {
  console.error(`The rows are ${Object.keys(ROWS).join(', ')}.`);
  process.exit(2);
}

const folder = scratchFolder();
const [certFile, keyFile] = [join(folder, 'cert.pem'), join(folder, 'key.pem')];
const newKey = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-keyout', keyFile];
await run('openssl', ['req', '-x509', ...newKey, '-subj', '/CN=localhost', '-out', certFile]);
const passedOn = Object.entries(process.env).filter(([name]) => /^(TENANTRY_|NODE_OPTIONS$)/.test(name));
const node = await startTenantry(undefined, {
  env: { ...Object.fromEntries(passedOn), TENANTRY_TLS_CERT: certFile, TENANTRY_TLS_KEY: keyFile },
});
const pid = node.process.pid!;
const account = await node.signUp();
const workspace = await account.post('/workspaces', { name: 'app', database: 'mongodb', mode: 'tenant' });
const owner = await connect(workspace.connection_string);
for (const name of ['items', 'events']) await owner.db().createCollection(name);
await owner.close();
await account.deploy('app');
const proxied = await filledTenant('acme');
const peer = await startHaproxy(await physicalUrl(node, proxied, 'write'));

try {
  for (const [name, row] of Object.entries(ROWS)) if (chosen.length === 0 || chosen.includes(name)) await row();
} finally {
  await node.stop();
}

/** Filled past the proxy. */
async function filledTenant(id: string) {
  const { url } = await account.tenant(id, 'app');
  const root = await connect(await physicalUrl(node, url));
  const items = Array.from({ length: DOCUMENTS }, (_, _id) => ({ _id, text: 'x'.repeat(200) }));
  await root.db(`app__${id}`).collection<any>('items').insertMany(items);
  await root.close();
  return url as string;
}

async function startHaproxy(serverUrl: string) {
  writeFileSync(join(folder, 'both.pem'), Buffer.concat([readFileSync(certFile), readFileSync(keyFile)]));
  const port = await launchHaproxy(
    new URL(serverUrl).port,
    `ssl crt ${join(folder, 'both.pem')} ciphersuites TLS_AES_128_GCM_SHA256`,
  );
  const url = withParts(serverUrl, { port: String(port) });
  await until('HAProxy answers', async () => (await connectRaw(url, null)).socket.destroy(), 10_000);
  return url;
}

async function open(url: string) {
  if (url === proxied) return connectRaw(url);
  const client = await connectRaw(url, null);
  await logIn((command) => client.run({ ...command, $db }), new URL(url).username, new URL(url).password);
  return client;
}

/** A driver would take most of the machine, and hide the proxy's share. So its requests are made once, and only numbered. */
async function load(url: string, command: object, expected: string) {
  const clients = await Promise.all(Array.from({ length: options.clients }, () => open(url)));
  const [mark, sign] = [Buffer.from(new Int32Array([MARK]).buffer), Buffer.from(expected, 'latin1')];
  const { $clusterTime } = await clients[0].run({ ping: 1, $db });
  let [sent, answered] = [0, 0];
  for (const { socket } of clients) {
    const request = message([bodySection({ ...command, lsid: { id: new UUID() }, $clusterTime, $db })]);
    const at = request.indexOf(mark);
    const send = () => {
      request.writeInt32LE((sent++ * 7919) % DOCUMENTS, at);
      socket.write(request);
    };
    socket.removeAllListeners('data').on('data', (reply) => {
      if (!reply.includes(sign)) throw new Error(`A wrong reply came: ${reply}`);
      answered++;
      send();
    });
    send();
  }
  const ms = await milliseconds(() => sleep(options.seconds * 1000));
  for (const { socket } of clients) socket.destroy();
  return (answered * 1000) / ms;
}

async function throughput(what: string, command: object, expected: string) {
  // A new process is slower until its JavaScript is compiled.
  for (let round = 0; round < 3; round++) await load(proxied, command, expected);
  const { ours, theirs } = await alternate(options.rounds, {
    theirs: () => load(peer, command, expected),
    ours: () => load(proxied, command, expected),
  });
  const detail = `${Math.round(ours)} and ${Math.round(theirs)} a second`;
  report(`${what} ÷ HAProxy`, ours / theirs, { atLeast: 0.8 }, detail);
}

async function cursor() {
  const pipeline = [{ $set: { padding: 'x'.repeat((CURSOR_MEGABYTES * 2 ** 20) / DOCUMENTS) } }];
  async function read(url: string) {
    const client = await open(url);
    let count = 0;
    const ms = await milliseconds(async () => {
      let { cursor } = await client.run({ aggregate: 'items', pipeline, cursor: {}, $db });
      for (count = cursor.firstBatch.length; cursor.id; count += cursor.nextBatch.length) {
        ({ cursor } = await client.run({ getMore: cursor.id, collection: 'items', $db }));
      }
    });
    client.socket.destroy();
    if (count !== DOCUMENTS) throw new Error(`Only ${count} documents came.`);
    return ms;
  }
  const growth = peakGrowthMegabytes(pid);
  const { ours, theirs } = await alternate(options.rounds, { theirs: () => read(peer), ours: () => read(proxied) });
  const detail = `at ${(theirs / ours).toFixed(2)} of HAProxy's speed`;
  report(`MB of memory for a cursor of ${CURSOR_MEGABYTES} MB`, growth(), { atMost: 20 }, detail);
}

/** Four clients of the Node driver insert, and four run transactions, while their tenant moves to a server of its own. */
async function move() {
  const client = await connect(await filledTenant('mover'), { retryWrites: false });
  const [items, events] = ['items', 'events'].map((name) => client.db().collection<any>(name));
  let [moving, longestMs] = [true, 0];
  const writers = Array.from({ length: 8 }, async (_, writer) => {
    const session = client.startSession();
    const insert = () => events.insertOne({ writer }, { session });
    const both = () => insert().then(() => items.updateOne({ _id: writer }, { $inc: { count: 1 } }, { session }));
    let acknowledged = 0;
    for (; moving; acknowledged++) {
      longestMs = Math.max(longestMs, await milliseconds(writer % 2 ? insert : () => session.withTransaction(both)));
      await sleep(10);
    }
    return acknowledged;
  });
  await account.patch('/tenants/mover/isolation', { blueprint: 'app', isolation_level: 2 });
  const { databases, last_error } = await account.tenantBecomes('mover', 'ready');
  if (databases[0].isolation_level !== 2) throw new Error(`The move failed: ${last_error}`);
  await sleep(500);
  moving = false;
  const acknowledged = await Promise.all(writers);
  let wrong = 0;
  for (const [writer, count] of acknowledged.entries()) {
    wrong += Math.abs((await events.countDocuments({ writer })) - count);
    if (writer % 2 === 0) wrong += Math.abs((await items.findOne({ _id: writer })).count - count);
  }
  await client.close();
  report('writes lost or doubled in a move', wrong, { atMost: 0 }, `of ${acknowledged.reduce((a, b) => a + b)}`);
  report('ms that a write waited at most', longestMs, { atMost: 1000 });
}
