/**
 * SQL over HTTP against its peers, in alternating rounds. Linux only.
 * `npm run bench -- http [point] [export] [fan-out] [--rounds 3] [--requests 20000] [--rows 5000000] [--tenants 1000]`
 */
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { request } from 'node:http';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { mintToken } from '../test/data-api/tokens.js';
import { query, startPostgres } from '../test/support/postgres.js';
import { pgProgram, psql } from '../test/support/programs.js';
import { atExit } from '../test/support/scratch.js';
import { startTenantry } from '../test/support/tenantry.js';
import { postRepeatedly } from './http-rig/load.js';
import { alternate, milliseconds, numberFlags, report, residentMegabytes } from './measure.js';

const POINT_ROWS = 100_000;
const PARTS = { point: pointSelects, export: exportRows, 'fan-out': fanOut };
const flags = numberFlags({ rounds: 3, requests: 20_000, rows: 5_000_000, tenants: 1000 });
const { rounds, requests, rows, tenants, words: chosen } = flags;
assert(
  chosen.every((name) => name in PARTS),
  `The parts are ${Object.keys(PARTS).join(', ')}.`,
);

const postgres = await startPostgres({ shared_buffers: '256MB', fsync: 'off' }, { onDisk: true });
const env = { TENANTRY_DATABASE_URL: `${postgres.url}?sslmode=disable`, NODE_OPTIONS: process.env.NODE_OPTIONS };
const node = await startTenantry(undefined, { env });
const account = await node.signUp();
await account.workspace('shop', {
  ddl: `CREATE TABLE item (id int PRIMARY KEY, label text, price numeric);
    CREATE UNLOGGED TABLE sale (id bigint, label text, price numeric, sold_at timestamptz)`,
});
const directUrl = await node.physicalUrl((await account.tenant('acme', 'shop')).url, 'write');
const rate_limit = { requests_per_minute: 1e9 };
const { token } = await mintToken(account, ['query:read', 'data:export'], { tenants: ['acme'], rate_limit });
const headersOf = (token: string) => ({ authorization: `Bearer ${token}`, 'x-tenant': 'acme', 'x-blueprint': 'shop' });

try {
  for (const [name, part] of Object.entries(PARTS)) if (chosen.length === 0 || chosen.includes(name)) await part();
} finally {
  await node.stop();
}

async function pointSelects() {
  await query(directUrl, `INSERT INTO item SELECT n, md5(n::text), n FROM generate_series(1, ${POINT_ROWS}) n`);
  const bare = spawn(process.execPath, ['--import', 'tsx', join(import.meta.dirname, 'http-rig/bare-handler.ts')], {
    env: { ...process.env, DATABASE_URL: directUrl },
  });
  atExit(() => bare.kill());
  const bareUrl = `http://127.0.0.1:${Number.parseInt(String((await once(bare.stdout, 'data'))[0]), 10)}`;
  const writer = await mintToken(account, ['query:write'], { tenants: ['acme'], rate_limit });
  const body = () =>
    `{"query":"SELECT * FROM item WHERE id = $1","params":[${1 + Math.floor(Math.random() * POINT_ROWS)}]}`;
  const load = (url: string, token: string) => () =>
    postRepeatedly(`${url}/v1/query`, headersOf(token), body, { connections: 16, requests });
  const contenders = { bare: load(bareUrl, token), read: load(node.url, token), write: load(node.url, writer.token) };
  await alternate(1, contenders);
  const rates = await alternate(rounds, contenders);
  bare.kill();
  for (const scope of ['read', 'write'] as const) {
    const detail = `${rates[scope].toFixed(0)} against ${rates.bare.toFixed(0)} a second`;
    report(
      `point selects with a ${scope} token ÷ bare Hono and pg`,
      rates[scope] / rates.bare,
      { atLeast: 0.7 },
      detail,
    );
  }
}

async function countLines(stream: Readable) {
  let lines = 0;
  for await (const chunk of stream) for (let at = chunk.indexOf(10); at >= 0; at = chunk.indexOf(10, at + 1)) lines++;
  return lines;
}

async function exportRows() {
  await query(directUrl, `INSERT INTO sale SELECT n, md5(n::text), n * 0.01, now() FROM generate_series(1, ${rows}) n`);
  const download = async (format: string, limit = rows) => {
    const call = request(`${node.url}/v1/export`, { method: 'POST', headers: headersOf(token) });
    const [reply] = await once(
      call.end(JSON.stringify({ query: `SELECT * FROM sale LIMIT ${limit}`, format })),
      'response',
    );
    assert.equal(await countLines(reply), format === 'csv' ? limit + 1 : limit);
  };
  const copy = async () => {
    const child = spawn(pgProgram('psql'), ['-Xc', 'COPY sale TO STDOUT (FORMAT csv)', directUrl]);
    assert.equal(await countLines(child.stdout), rows);
  };
  const peakDuring = async <Result>(work: () => Promise<Result>) => {
    let peak = 0;
    const timer = setInterval(() => (peak = Math.max(peak, residentMegabytes(node.process.pid!))), 20);
    const result = await work().finally(() => clearInterval(timer));
    return { peak, result };
  };
  await copy();
  const small = await peakDuring(() => download('ndjson', Math.ceil(rows / 10)));
  const { peak, result: times } = await peakDuring(() =>
    alternate(rounds, {
      copy: () => milliseconds(copy),
      csv: () => milliseconds(() => download('csv')),
      ndjson: () => milliseconds(() => download('ndjson')),
    }),
  );
  for (const format of ['csv', 'ndjson'] as const) {
    const detail = `${times[format].toFixed(0)} ms against ${times.copy.toFixed(0)} ms`;
    report(
      `speed of exporting ${rows} rows as ${format} ÷ COPY TO`,
      times.copy / times[format],
      { atLeast: 0.5 },
      detail,
    );
  }
  const memory = `${peak.toFixed(0)} MB against ${small.peak.toFixed(0)} MB`;
  report('peak memory ÷ that for a tenth of the rows', peak / small.peak, { atMost: 1.3 }, memory);
}

async function fanOut() {
  await account.workspace('crm', { ddl: 'CREATE TABLE contact (id int)' });
  const urls: string[] = [];
  const names = Array.from({ length: tenants }, (_, n) => `t${n}`).values();
  const create = async () => {
    for (const name of names) urls.push((await account.tenant(name, 'crm')).url);
  };
  await Promise.all([create(), create(), create()]);
  const sql = 'SELECT count(*) FROM contact';
  const contenders = {
    loop: () =>
      milliseconds(async () => {
        for (const url of urls) assert.equal((await psql(url, sql)).stdout, '0');
      }),
    api: () =>
      milliseconds(async () => {
        const { count, failed } = await account.post('/admin/query', {
          blueprint: 'crm',
          query: sql,
          all_tenants: true,
        });
        assert.deepEqual([count, failed], [tenants, 0]);
      }),
  };
  // A database's first connection builds a cache, which neither side should pay for.
  await contenders.api();
  const { loop, api } = await alternate(rounds, contenders);
  report(
    `time for a query over ${tenants} tenants ÷ a psql loop`,
    api / loop,
    { atMost: 0.5 },
    `${api.toFixed(0)} ms against ${loop.toFixed(0)} ms`,
  );
}
