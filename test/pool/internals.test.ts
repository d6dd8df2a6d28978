/** The hot path uses parts of Node and prom-client that neither documents. These tests fail when those change. */
import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { connect as connectTls, createSecureContext, TLSSocket } from 'node:tls';
import { Histogram, Registry } from 'prom-client';
import t, { type Test } from 'tap';
import { issueServerPair, makeAuthority } from '../../certs/x509.js';
import { BUCKETS_MS, Durations } from '../../proxy/pool/metrics.js';
import { lendClientReads, writeToServer, writeToStream } from '../../proxy/sockets/shared-buffers.js';

async function socketPair(t: Test) {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const near = connect((server.address() as AddressInfo).port, '127.0.0.1');
  const [[far]] = (await Promise.all([once(server, 'connection'), once(near, 'connect')])) as [[Socket], unknown];
  t.teardown(() => {
    near.destroy();
    far.destroy();
    server.close();
  });
  return { near, far };
}

t.test('TLS clients are read into one buffer, and a write is done with it when it returns', async (t) => {
  const { near, far } = await socketPair(t);
  const secureContext = createSecureContext(await issueServerPair(await makeAuthority(), ['localhost']));
  const server = new TLSSocket(far, { isServer: true, secureContext }).on('data', () =>
    t.fail('a chunk was allocated'),
  );
  const client = connectTls({ socket: near, rejectUnauthorized: false });
  await once(client, 'secureConnect');
  const memories = new Set<ArrayBufferLike>();
  lendClientReads(server, (chunk) => {
    memories.add(chunk.buffer);
    writeToStream(server, chunk);
    chunk.fill(0);
  });
  for (const word of ['one', 'two']) {
    client.write(word);
    t.equal(String(await once(client, 'data')), word);
  }
  t.equal(memories.size, 1);
});

t.test('a write to a server goes straight to the kernel', async (t) => {
  const { near, far } = await socketPair(t);
  writeToServer(near, Buffer.from('hello'));
  t.equal(String(await once(far, 'data')), 'hello');
  t.equal(near.bytesWritten, 0);
});

t.test("the quick histogram reads as prom-client's own does", async (t) => {
  const [ours, theirs] = [new Registry(), new Registry()];
  const quick = new Durations('time', 'Time', ours);
  const buckets = BUCKETS_MS.map((ms) => ms / 1000);
  const usual = new Histogram({ name: 'time', help: 'Time', buckets, registers: [theirs] });
  for (const ms of [0, 250, 500, 125_000]) {
    quick.record(ms);
    usual.observe(ms / 1000);
  }
  const asSent = async (registry: Registry) =>
    JSON.parse(JSON.stringify(await registry.getMetricsAsJSON(), (_key, value) => value ?? undefined));
  t.equal(await ours.metrics(), await theirs.metrics());
  t.same(await asSent(ours), await asSent(theirs));
});
