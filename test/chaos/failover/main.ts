/** `npm run chaos -- failover [--fault kill|freeze] [--logs FOLDER]`; see docs/contributing.md. */
import { copyFileSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { randomHex } from '../../../shared/secrets/tokens.js';
import { now } from '../../backups/shop.js';
import { connect, query, startPostgres, withParts } from '../../support/postgres.js';
import { scratchFolder } from '../../support/scratch.js';
import { startTenantry } from '../../support/tenantry.js';
import { until } from '../../support/wait.js';
import { POSTGRES } from '../engines/postgres.js';
import { Ledger } from '../ledger.js';
import { type PatroniCluster, startEtcd, startPatroni } from './patroni.js';

const WORKING_WITHIN_MS = 2_000;
/** For the waits that have no bound of their own, such as a query to a server that is frozen. */
const STEP_WITHIN_MS = 180_000;
const TABLE = 'CREATE TABLE ledger (id bigserial PRIMARY KEY, tenant text NOT NULL, n int NOT NULL)';

const { values } = parseArgs({ options: { fault: { type: 'string', default: 'kill' }, logs: { type: 'string' } } });
const fault = ({ kill: 'SIGKILL', freeze: 'SIGSTOP' } as const)[values.fault];
if (!fault) {
  console.error('--fault takes kill or freeze.');
  process.exit(2);
}
const findings: string[] = [];
let keepLogs = () => {};
const watchdog = setTimeout(() => {
  findings.push(`The step after the last one above took over ${STEP_WITHIN_MS / 1000} s.`);
  end();
}, STEP_WITHIN_MS);

function say(line: string) {
  console.log(`${new Date().toISOString().slice(11, 23)} ${line}`);
  watchdog.refresh();
}

function end(): never {
  keepLogs();
  console.log(`${findings.map((finding) => `WRONG: ${finding}\n`).join('')}${findings.length} findings.`);
  process.exit(findings.length > 0 ? 1 : 0);
}

const etcd = await startEtcd();
const [shared, dedicated, far] = await Promise.all([
  startPatroni(etcd, 'shared'),
  startPatroni(etcd, 'dedicated'),
  startPostgres(),
]);
const env = {
  TENANTRY_DATABASE_URL: shared.url,
  TENANTRY_MASTER_KEY: randomHex(32),
  TENANTRY_OPERATOR_TOKEN: randomHex(16),
  TENANTRY_BACKUP_STORE: join(scratchFolder(), 'backups'),
  TENANTRY_WAL_ARCHIVE_SECONDS: '1',
  TENANTRY_VERIFY_EVERY_DAYS: '0',
};
const nodes = await Promise.all([1, 2].map(() => startTenantry(undefined, { env, errorsExpected: true })));
keepLogs = () => {
  if (!values.logs) return;
  mkdirSync(values.logs, { recursive: true });
  for (const [index, node] of nodes.entries()) writeFileSync(join(values.logs, `node-${index}.log`), node.output);
  for (const { listen, logFile } of [shared, dedicated].flatMap(({ primary, standby }) => [primary, standby]))
    copyFileSync(logFile, join(values.logs, `patroni-${listen}.log`));
};
await nodes[0].operator.post('/servers', { url: dedicated.url, kind: 'dedicated' });
await nodes[0].operator.post('/servers', { url: far.url, region: 'far' });
const account = await nodes[0].signUp();
say('two nodes serve, in front of two Patroni clusters');

/** By connection string, when a write through it last succeeded. */
const wroteAt = new Map<string, number>();
const timed = {
  ...POSTGRES,
  async connect(url: string) {
    const writer = await POSTGRES.connect(url);
    const { insert } = writer;
    writer.insert = (...args) => insert(...args).then(() => wroteAt.set(url, performance.now()));
    return writer;
  },
};

/** A blueprint and a tenant of that name, with a writer through each node. */
async function startTenant(name: string, isolation_level: number) {
  const workspace = await account.workspace(name, { ddl: TABLE });
  const { url } = await account.tenant(name, name, { isolation_level });
  const urls = nodes.map(({ proxyPort }) => withParts(url, { port: String(proxyPort) }));
  const ledger = new Ledger(name, urls, timed);
  ledger.start();
  await until(`${name} has rows`, () => ledger.acknowledged.size > 0);
  return Object.assign(ledger, { workspaceUrl: workspace.url });
}
const [shop, mover, bank] = await Promise.all([
  startTenant('shop', 1),
  startTenant('mover', 1),
  startTenant('bank', 2),
]);
type Tenant = typeof shop;

/** As `until`, for a moment that must not be missed or is timed. */
const closely = (what: string, check: () => unknown, pauseMs = 10) =>
  until(what, async () => {
    for (const end = Date.now() + 10_000; Date.now() < end; await sleep(pauseMs)) if (await check()) return true;
  });

const seenOn = (url: string, what: string, text: string) => until(what, async () => (await query(url, text)).length);

/** Leaves a deployment inside its transaction on the primary. Resolves to the check of its outcome. */
async function beginDeployment({ tenant, urls, workspaceUrl }: Tenant, { primary }: PatroniCluster) {
  await query(workspaceUrl, 'ALTER TABLE ledger ADD note text');
  const statement = `SELECT pg_sleep(60) FROM ledger WHERE inet_server_port() = ${new URL(primary.url).port} LIMIT 1`;
  await account.post(`/workspaces/${tenant}/diff`, { statement });
  const { deployment } = await account.post('/deployments', { blueprint_id: tenant });
  await seenOn(
    primary.url,
    'the deployment runs',
    "SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND query ~ 'FROM ledger'",
  );
  return async () => {
    await until(
      'the deployment has completed',
      async () => (await account.get(`/deployments/${deployment.job_id}`)).status === 'completed',
    );
    await query(urls[0], 'SELECT note FROM ledger');
  };
}

/** Leaves a move replicating: it does not switch while a transaction is open. */
async function beginMove({ tenant, urls }: Tenant) {
  const reader = await connect(urls[0]);
  await reader.query('BEGIN; SELECT');
  await account.patch(`/tenants/${tenant}/isolation`, { blueprint: tenant, isolation_level: 1, region: 'far' });
  await seenOn(far.url, 'the move replicates', 'SELECT FROM pg_stat_subscription WHERE pid IS NOT NULL');
  return async () => {
    const { databases, last_error } = await account.tenantBecomes(tenant, 'ready');
    if (databases[0].region !== 'far') findings.push(`The move did not finish: ${last_error}`);
  };
}

/** A branch of a past moment is made from the archive. */
async function checkArchive(name: string, timestamp: string, written: Set<number>) {
  const branches = `/projects/${account.projectId}/branches`;
  await account.post(branches, { name, from: { tenant: 'bank', timestamp } });
  const branch = await until(`branch ${name} is made`, async () => {
    const found = await account.get(`${branches}/${name}`);
    return found.status !== 'creating' && found;
  });
  if (branch.status !== 'active')
    return findings.push(`The archive lacks the time ${name} the failover: ${branch.last_error}`);
  const present = new Set((await query(branch.database_url, 'SELECT n FROM ledger')).map(({ n }) => n));
  if ([...written].some((n) => !present.has(n))) findings.push(`The archive lacks rows from ${name} the failover.`);
}

/** A round holds a lock, and can be over in milliseconds. */
async function archiveRoundBegins() {
  const client = await connect(dedicated.primary.url);
  const lock = "SELECT FROM pg_locks WHERE locktype = 'advisory' AND objid = hashtext('tenantry_archive')::oid";
  await closely('an archive is being written', async () => (await client.query(lock)).rowCount, 2);
  await client.end();
}

async function failOver(name: string, { primary, standby }: PatroniCluster, tenants: Tenant[]) {
  const observer = await connect(standby.url);
  await archiveRoundBegins();
  primary.fail(fault!);
  say(`${name}: its primary got ${fault}`);
  await closely(
    'the standby is promoted',
    async () => (await observer.query('SELECT WHERE NOT pg_is_in_recovery()')).rowCount,
  );
  const promotedAt = performance.now();
  const delayOf = async (what: string, works: () => unknown) => {
    await closely(what, works);
    const ms = Math.round(performance.now() - promotedAt);
    say(`${name}: ${what} ${ms} ms after the promotion`);
    if (ms > WORKING_WITHIN_MS) findings.push(`Only after ${ms} ms: ${what}.`);
  };
  const answers = async (node: (typeof nodes)[number]) =>
    (await fetch(`${node.url}/tenants`, { headers: { 'x-api-key': account.apiKey } })).ok;
  await Promise.all([
    delayOf('every client writes', () =>
      tenants.every(({ urls }) => urls.every((url) => wroteAt.get(url)! > promotedAt)),
    ),
    delayOf("both nodes' API answers", async () => (await Promise.all(nodes.map(answers))).every(Boolean)),
  ]);
}

try {
  const underWay = [await beginMove(mover), await beginDeployment(shop, shared)];
  await failOver('the cluster with the catalog', shared, [shop, mover]);
  for (const finish of underWay) await finish();
  say('the move and the deployment have finished');

  const before = [new Set(bank.acknowledged), await now(bank.urls[0])] as const;
  const archivedPast = (time: string) =>
    query(
      withParts(shared.standby.url, { pathname: 'tenantry_catalog' }),
      'SELECT FROM wal_archives WHERE complete_until > $1',
      [time],
    );
  await until('that is archived', async () => (await archivedPast(before[1])).length);
  say('the archive has gone on');
  const finish = await beginDeployment(bank, dedicated);
  say('a deployment runs on the dedicated cluster');
  await failOver('the dedicated cluster', dedicated, [bank]);
  await finish();
  const promoted = await now(bank.urls[0]);
  await until('a new archive has begun', async () => (await archivedPast(promoted)).length);
  const after = [new Set(bank.acknowledged), await now(bank.urls[0])] as const;
  await Promise.all([checkArchive('before', before[1], before[0]), checkArchive('after', after[1], after[0])]);
  say('the deployment has finished, and the archive holds times before and after');
} catch (error) {
  findings.push(String(error));
}

say('the writers are stopping');
const ledgers = [shop, mover, bank];
await Promise.all(ledgers.map((ledger) => ledger.stop()));
findings.push(...(await Promise.all(ledgers.map((ledger) => ledger.audit()))).flat());
if (nodes.some((node) => node.process.exitCode !== null)) findings.push('A node has ended.');
say(`${ledgers.reduce((sum, ledger) => sum + ledger.acknowledged.size, 0)} acknowledged writes were checked`);
end();
