/** A result of 500 MB by its URL: the node's memory, and its time against psql writing the same rows as JSON. */
import { join } from 'node:path';
import { pgProgram, run } from '../test/support/programs.js';
import { scratchFolder } from '../test/support/scratch.js';
import { startTenantry } from '../test/support/tenantry.js';
import { milliseconds, numberFlags, report, residentMegabytes } from './measure.js';

const { megabytes } = numberFlags({ megabytes: 500 });
const node = await startTenantry(undefined, { onDisk: true });
const account = await node.signUp();
const { url } = await account.workspace('events', { mode: 'control' });
const rowsOf = (size: number) =>
  `SELECT id, repeat(md5(id::text), 32) AS body FROM generate_series(1, ${size * 1005}) id`;

async function byUrl(size: number) {
  let [peak, bytes] = [0, 0];
  const watch = setInterval(() => {
    peak = Math.max(peak, residentMegabytes(node.process.pid!));
  }, 20);
  let reply: any;
  const stored = await milliseconds(async () => {
    reply = await account.post('/workspaces/events/queries', { query: rowsOf(size), overflow: 'url' });
  });
  const read = await milliseconds(async () => {
    const { body } = await fetch(reply.result_url, { headers: { authorization: `Bearer ${account.apiKey}` } });
    for await (const chunk of body!) bytes += chunk.length;
  });
  clearInterval(watch);
  if (bytes !== reply.result_size_bytes) throw new Error(`Of ${reply.result_size_bytes} bytes, ${bytes} came.`);
  return { peak, stored, read, size: bytes / 2 ** 20 };
}

const idle = residentMegabytes(node.process.pid!);
const [small, large] = [await byUrl(Math.ceil(megabytes / 5)), await byUrl(megabytes)];
const psql = await milliseconds(async () => {
  const copy = `COPY (SELECT row_to_json(r) FROM (${rowsOf(megabytes)}) r) TO STDOUT`;
  const output = join(scratchFolder({ onDisk: true }), 'rows');
  const { code, stderr } = await run(pgProgram('psql'), ['-X', '-o', output, '-c', copy, await node.physicalUrl(url)]);
  if (code !== 0) throw new Error(stderr);
});
const [many, few] = [large, small].map(({ size }) => `${size.toFixed(0)} MB`);
const held = `${large.peak.toFixed(0)} MB against ${small.peak.toFixed(0)} MB, and ${idle.toFixed(0)} MB idle`;
report(`peak memory for ${many} ÷ for ${few}`, large.peak / small.peak, { atMost: 1.5 }, held);
const times = `${large.stored.toFixed(0)} ms against ${psql.toFixed(0)} ms; the download took ${large.read.toFixed(0)} ms`;
report('storing ÷ psql on the server itself', large.stored / psql, { atMost: 3 }, times);
await node.stop();
