/**
 * The MySQL proxy at its default settings against HAProxy passing TCP to the same server, in alternating rounds. Linux only.
 * `npm run bench -- mysql [row ...] [--rounds 5] [--seconds 2] [--threads 32] [--tenants 200] [--clients 2000]`
 */
import { chmodSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import pMap from 'p-map';
import { connect, mysqlProgram, physicalUrl, query } from '../test/engines/mysql/support.js';
import { withParts } from '../test/support/postgres.js';
import { run } from '../test/support/programs.js';
import { scratchFolder } from '../test/support/scratch.js';
import { startTenantry } from '../test/support/tenantry.js';
import { until } from '../test/support/wait.js';
import { launchHaproxy } from './haproxy.js';
import { alternate, median, milliseconds, numberFlags, report } from './measure.js';
import { peakGrowthMegabytes, residentKilobytes } from './proxy-rig/processes.js';

const TABLE_ROWS = 100_000;
const BUDGET = 100;
// Memory comes first, while the proxy has no freed memory to use again.
const ROWS = {
  memory,
  selects: () => throughput('point selects', 'oltp_point_select'),
  mix: () => throughput('the read-write mix', 'oltp_read_write'),
  result,
  crowd,
};

const { words: chosen, ...options } = numberFlags({ rounds: 5, seconds: 2, threads: 32, tenants: 200, clients: 2000 });
if (chosen.some((name) => !(name in ROWS))) {
  console.error(`The rows are ${Object.keys(ROWS).join(', ')}.`);
  process.exit(2);
}

const folder = scratchFolder();
const [certFile, keyFile] = await makeCertificate();
const passedOn = Object.entries(process.env).filter(([name]) => /^(TENANTRY_|NODE_OPTIONS$)/.test(name));
const node = await startTenantry(undefined, {
  env: { ...Object.fromEntries(passedOn), TENANTRY_TLS_CERT: certFile, TENANTRY_TLS_KEY: keyFile },
});
const pid = node.process.pid!;
const account = await node.signUp();
const { connection_string: workspace } = await account.post('/workspaces', {
  name: 'app',
  database: 'mysql',
  mode: 'tenant',
});
await query(
  workspace,
  'CREATE TABLE sbtest1 (id int PRIMARY KEY AUTO_INCREMENT, k int NOT NULL, c char(120), pad char(60), KEY (k))',
);
await account.deploy('app');
const { url: proxied } = await account.tenant('acme', 'app');
const root = await physicalUrl(node, proxied);
// With commits that wait for a disk, the disk would be all that is measured.
await query(
  root,
  `SET GLOBAL innodb_flush_log_at_trx_commit = 0, sync_binlog = 0, tls_version = 'TLSv1.3', ssl_cert = ?, ssl_key = ?, ssl_ca = ?;
   ALTER INSTANCE RELOAD TLS;
   SET cte_max_recursion_depth = ${TABLE_ROWS};
   INSERT INTO sbtest1 WITH RECURSIVE s (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM s WHERE n < ${TABLE_ROWS})
     SELECT n, n, LEFT(SHA2(n, 512), 119), LEFT(SHA2(n, 256), 59) FROM s`,
  [certFile, keyFile, certFile],
);
const peer = await startHaproxy(await physicalUrl(node, proxied, 'write'));

try {
  for (const [name, row] of Object.entries(ROWS)) if (chosen.length === 0 || chosen.includes(name)) await row();
} finally {
  await node.stop();
}

/** One for all sides. sysbench looks for its own under these names. */
async function makeCertificate() {
  const [cert, key] = [join(folder, 'client-cert.pem'), join(folder, 'client-key.pem')];
  const subject = ['-subj', '/CN=localhost', '-addext', 'subjectAltName=DNS:localhost,IP:127.0.0.1'];
  const curve = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes'];
  await run('openssl', ['req', '-x509', ...curve, ...subject, '-out', cert, '-keyout', key]);
  await run('cp', [cert, join(folder, 'cacert.pem')]);
  chmodSync(key, 0o644);
  chmodSync(folder, 0o755);
  return [cert, key];
}

async function startHaproxy(serverUrl: string) {
  const port = await launchHaproxy(new URL(serverUrl).port);
  const url = withParts(serverUrl, { port: String(port) });
  await until('HAProxy answers', () => query(url, 'SELECT 1'), 10_000);
  return url;
}

/** Resolves to the statements that it ran each second. */
async function sysbench(url: string, test: string) {
  const { port, username, password, pathname } = new URL(url);
  const login = { host: '127.0.0.1', port, user: username, password, db: pathname.slice(1), ssl: 'on' };
  writeFileSync(
    join(folder, 'login'),
    Object.entries(login)
      .map(([name, value]) => `mysql-${name}=${value}\n`)
      .join(''),
  );
  const load = [
    `--table-size=${TABLE_ROWS}`,
    `--threads=${options.threads}`,
    `--time=${options.seconds}`,
    '--rand-type=uniform',
  ];
  const { stdout, stderr } = await run('sysbench', ['--config-file=login', test, ...load, 'run'], { cwd: folder });
  const rate = /queries: +\d+ +\(([\d.]+) per sec/.exec(stdout);
  if (!rate) throw new Error(`sysbench failed: ${stdout}${stderr}`);
  return Number(rate[1]);
}

async function throughput(what: string, test: string) {
  // A new process is slower until its JavaScript is compiled.
  for (const url of [proxied, proxied]) await sysbench(url, test);
  const { ours, theirs } = await alternate(options.rounds, {
    theirs: () => sysbench(peer, test),
    ours: () => sysbench(proxied, test),
  });
  const detail = `${Math.round(ours)} and ${Math.round(theirs)} statements a second`;
  report(`${what} ÷ HAProxy`, ours / theirs, { atLeast: 0.75 }, detail);
}

async function result() {
  const read = async (url: string) => {
    const { port, username, password, pathname } = new URL(url);
    const login = [
      '--no-defaults',
      '-h127.0.0.1',
      `-P${port}`,
      `-u${username}`,
      '--ssl-mode=REQUIRED',
      pathname.slice(1),
    ];
    const sql = 'SELECT REPEAT(c, 9) FROM sbtest1';
    const counted = ['-c', '"$@" | wc -c', 'sh', mysqlProgram('mysql'), ...login, '--quick', '--raw', '-Ne', sql];
    return milliseconds(async () => {
      const { stdout, stderr } = await run('sh', counted, { env: { MYSQL_PWD: password } });
      if (Number(stdout) < 100 << 20) throw new Error(`Only ${stdout} bytes came: ${stderr}`);
    });
  };
  const growth = peakGrowthMegabytes(pid);
  const { ours, theirs } = await alternate(options.rounds, { theirs: () => read(peer), ours: () => read(proxied) });
  report(
    'MB of memory for a result of 100 MB',
    growth(),
    { atMost: 20 },
    `at ${(theirs / ours).toFixed(2)} of HAProxy's speed`,
  );
}

/** Each has run a statement, and so has a session that is kept. */
function openClients(urls: string[], count: number) {
  const open = async (_: unknown, n: number) => {
    const client = await connect(urls[n % urls.length]);
    await client.query(`SET @mine = ${n}`);
    return client;
  };
  return pMap(Array.from({ length: count }), open, { concurrency: 8 });
}

async function memory() {
  await account.post('/workspaces/app/settings', { max_connections: options.clients + 300 });
  await account.deploy('app');
  const first = await openClients([proxied], 200);
  const before = residentKilobytes(pid);
  const clients = await openClients([proxied], options.clients);
  report('kB for an idle client', (residentKilobytes(pid) - before) / options.clients, { atMost: 60 });
  await Promise.all([...first, ...clients].map((client) => client.end()));
}

async function crowd() {
  const make = async (_: unknown, n: number) => (await account.tenant(`t${n}`, 'app')).url;
  const urls = await pMap(Array.from({ length: options.tenants }), make, { concurrency: 4 });
  const [{ id }] = await node.catalog("SELECT id FROM servers WHERE engine = 'mysql'");
  await node.operator.patch(`/servers/${id}`, { max_backends: BUDGET });
  const clients = await openClients(urls, options.clients);
  const watcher = await connect(root);
  const count = "SELECT COUNT(*) AS n FROM performance_schema.processlist WHERE user LIKE 'td\\_%\\_write'";
  const waits: number[] = [];
  let [wrong, most] = [0, 0];
  const visit = async (client: (typeof clients)[number], n: number) => {
    const started = performance.now();
    const [[{ mine, db }]]: any = await client.query('SELECT @mine AS mine, DATABASE() AS db');
    waits.push(performance.now() - started);
    if (mine !== n || db !== `app__t${n % urls.length}`) wrong++;
    if (n % 20 === 0) most = Math.max(most, ((await watcher.query(count))[0] as any)[0].n);
  };
  await pMap(clients, visit, { concurrency: 8 });
  const what = `${options.clients} clients of ${options.tenants} tenants`;
  const slowest = waits.toSorted((a, b) => a - b)[Math.floor(waits.length * 0.99)];
  const detail = `a statement that needs another backend takes ${median(waits).toFixed(1)} ms, and ${slowest.toFixed(1)} ms at the 99th percentile`;
  report(`backends for ${what}`, most, { atMost: BUDGET }, detail);
  report('sessions lost or mixed up', wrong, { atMost: 0 });
  for (const client of [watcher, ...clients]) client.destroy();
}
