/**
 * Below the limits: how time and memory grow with a job ten times the size, and what one client's excess costs another.
 * `npm run bench -- limits [--rounds 3]`. Linux only.
 */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { query as queryMessage } from '../proxy/engines/postgres/wire/frontend-messages.js';
import { connect, query } from '../test/support/postgres.js';
import { pgProgram, run } from '../test/support/programs.js';
import { RawLogin } from '../test/support/raw-login.js';
import { scratchFolder } from '../test/support/scratch.js';
import { startTenantry } from '../test/support/tenantry.js';
import { alternate, median, milliseconds, numberFlags, report } from './measure.js';
import { peakGrowthMegabytes } from './proxy-rig/processes.js';

/** Ten times, and half as much again for noise. */
const LINEAR = { atMost: 15 };
/** Growth below this is the garbage collector's whim. */
const NOISE_MEGABYTES = 4;
const { rounds } = numberFlags({ rounds: 3 });

const node = await startTenantry(undefined);
const pid = node.process.pid!;
const account = await node.signUp();
const { url } = await account.workspace('app', {
  mode: 'control',
  ddl: 'CREATE UNLOGGED TABLE notes (id int, body text)',
});
const bystander = await RawLogin.logIn((await account.workspace('other', { mode: 'control' })).url);

const times = <Item>(count: number, make: (n: number) => Item) => Array.from({ length: count }, (_, n) => make(n));
const insert = (rows: number) =>
  `INSERT INTO notes VALUES ${times(rows, (n) => `(${n}, '${'x'.repeat(88)}')`).join()};`;
const overHttp = (text: string, params?: unknown[]) => account.post('/workspaces/app/queries', { query: text, params });
let imports = 0;

const JOBS: [what: string, usual: number, work: (size: number) => Promise<unknown>][] = [
  ['rows of 100 bytes in one INSERT', 15_000, (size) => query(url, insert(size))],
  ['statements in one text', 5_000, (size) => query(url, 'SELECT 1;'.repeat(size))],
  ['MB in one parameter', 10, (size) => query(url, 'SELECT length($1::bytea)', [Buffer.alloc(size << 20)])],
  ['MB of result', 10, (size) => query(url, `SELECT repeat('x', 1 << 20) FROM generate_series(1, ${size})`)],
  ['settings', 100, (size) => query(url, times(size, (n) => `SET app.s${n} = ${n};`).join(''))],
  [
    'prepared statements',
    1_000,
    async (size) => {
      const client = await connect(url);
      for (let n = 0; n < size; n++) await client.query({ name: `s${n}`, text: `SELECT ${n}` });
      await client.end();
    },
  ],
  [
    'elements in a JSON parameter',
    10_000,
    (size) => overHttp('SELECT cardinality($1::int[])', [times(size, (n) => n)]),
  ],
  ['rows of 1 kB over HTTP', 1_000, (size) => overHttp(`SELECT repeat('x', 1000) FROM generate_series(1, ${size})`)],
  [
    'tables in a schema import',
    30,
    (size) => {
      const sql = times(size, () => `CREATE TABLE t${imports++} (id int, n int);`).join('\n');
      return account.post('/workspaces/app/schema', { source: 'sql', sql });
    },
  ],
];

for (const [what, usual, work] of JOBS) {
  const peaks = new Map([usual, 10 * usual].map((size) => [size, [] as number[]]));
  const measure = (size: number) => async () => {
    const growth = peakGrowthMegabytes(pid);
    const ms = await milliseconds(() => work(size));
    peaks.get(size)!.push(growth());
    return ms;
  };
  const { small, large } = await alternate(rounds, { small: measure(usual), large: measure(10 * usual) });
  const [less, more] = [...peaks.values()].map((values) => Math.max(...values));
  const name = `${10 * usual} ${what} ÷ ${usual}`;
  report(`${name}, time`, large / small, LINEAR, `${large.toFixed(0)} and ${small.toFixed(0)} ms`);
  report(
    `${name}, memory`,
    more / Math.max(less, NOISE_MEGABYTES),
    LINEAR,
    `${more.toFixed(0)} and ${less.toFixed(0)} MB`,
  );
}

/** A stall would make the bystander's longest wait a large part of the whole. */
async function beside(what: string, excess: () => Promise<unknown>) {
  let done = false;
  const growth = peakGrowthMegabytes(pid);
  const whole = milliseconds(excess).finally(() => (done = true));
  const waits: number[] = [];
  for (; !done; await sleep(2)) waits.push(await milliseconds(() => bystander.query('SELECT 1')));
  const longest = Math.max(...waits);
  const detail = `longest ${longest.toFixed(0)} ms, median ${median(waits).toFixed(1)} ms; the node grew by ${growth().toFixed(0)} MB`;
  report(`another client's longest wait ÷ the time of ${what}`, longest / (await whole), { atMost: 0.1 }, detail);
}

// From psql, so that this process has nothing to do but time the bystander.
const script = join(scratchFolder(), 'huge.sql');
writeFileSync(script, insert(150_000));
await beside('a 15 MB INSERT', async () => {
  const { code, stderr } = await run(pgProgram('psql'), ['-Xq', '-v', 'ON_ERROR_STOP=1', '-f', script, url]);
  if (code !== 0) throw new Error(stderr);
});
await beside('a 500 MB value, read slowly', async () => {
  const reader = await RawLogin.logIn(url);
  let bytes = 0;
  reader.socket.removeAllListeners('data').on('data', (chunk: Buffer) => {
    bytes += chunk.length;
    if (bytes >= 500e6) return reader.close();
    if (bytes % 1e6 >= chunk.length) return;
    reader.socket.pause();
    setTimeout(() => reader.socket.resume(), 5);
  });
  reader.socket.write(queryMessage("SELECT repeat(repeat('x', 1000), 500000)"));
  await reader.closed;
  if (bytes < 500e6) throw new Error(`Only ${bytes} bytes arrived.`);
});
await node.stop();
