import { messageOf } from '../../shared/errors.js';
import { until } from '../support/wait.js';
import { leftovers, survivors, unfinishedWork, wrongRows } from './checker.js';
import type { ChaosEngine } from './engine.js';
import { POSTGRES } from './engines/postgres.js';
import { inflict } from './faults.js';
import { startGreedyClients } from './greedy-clients.js';
import { type Installation, startInstallation } from './installation.js';
import { Ledger } from './ledger.js';
import { branchOf, startOperations, visitorsOf } from './operations.js';
import { seeded } from './random.js';

const SETTLE_MS = 180_000;
const ON_LEVEL_2 = 'SELECT name FROM tenants JOIN tenant_databases ON tenant_id = id WHERE isolation_level = 2';

export interface ChaosOptions {
  seed: string;
  faults: number;
  /** How many each engine has. PostgreSQL must be among them. */
  tenants: Map<ChaosEngine, number>;
  say?(line: string): void;
}

/** Resolves once the faults are over and the installation has had its time to settle. The nodes still run. */
export async function runChaos({ seed, faults, tenants, say = () => {} }: ChaosOptions) {
  const installation = await startInstallation({ TENANTRY_WAL_ARCHIVE_SECONDS: '10', TENANTRY_TEMP_LIMIT_MB: '16' }, [
    ...tenants.keys(),
  ]);
  const ledgers: Ledger[] = [];
  for (const [engine, count] of tenants) ledgers.push(...(await createTenants(installation, engine, count)));
  for (const ledger of ledgers) ledger.start();
  const operations = installation.engines.map((engine) => {
    const ids = ledgers.filter((ledger) => ledger.engine === engine).map(({ tenant }) => tenant);
    return startOperations(installation, engine, ids, seeded(`${seed} ${engine.prefix}operations`));
  });
  const onPostgres = ledgers.filter(({ engine }) => engine === POSTGRES);
  const greedy = startGreedyClients(onPostgres, seeded(`${seed} greedy clients`));
  const tally = await inflict(installation, faults, seeded(`${seed} faults`), say);
  await Promise.all([...operations, greedy].map((running) => running.stop()));
  say('the faults are over');
  // A level 2 tenant starves nobody else, so Tenantry leaves its clients alone.
  const alone = await until('the catalog answers', () => installation.admins[0].catalog(ON_LEVEL_2));
  greedy.dropHogs(alone.map(({ name }) => name));
  const unrecovered = await recover(installation, ledgers).then(
    () => [],
    (error) => [messageOf(error)],
  );
  greedy.dropHogs(onPostgres.map(({ tenant }) => tenant));
  await Promise.all(ledgers.map((ledger) => ledger.stop()));
  return {
    installation,
    ledgers,
    tally,
    greedy: greedy.tally,
    findings: [...operations.flatMap(({ internalErrors }) => internalErrors), ...unrecovered],
  };
}

async function createTenants({ account, proxies, through }: Installation, engine: ChaosEngine, count: number) {
  const { database, blueprint, prefix, places } = engine;
  await account.post('/workspaces', { name: blueprint, database, mode: 'tenant' });
  for (const query of engine.ledger) await account.post(`/workspaces/${blueprint}/queries`, { query });
  const shared = places.filter(({ isolation_level }) => isolation_level === 1);
  const ledgers: Ledger[] = [];
  for (let index = 0; index < count; index++) {
    const place = index === 0 ? { isolation_level: 2 } : shared[index % shared.length];
    const { tenant_id, url } = await account.tenant(`${prefix}tenant-${index}`, blueprint, place);
    const urls = proxies.map((proxy) => through(proxy, url));
    ledgers.push(new Ledger(tenant_id, urls, engine));
  }
  return ledgers;
}

/** With nothing restarted from here on, every part must work again. */
async function recover(installation: Installation, ledgers: Ledger[]) {
  const { account } = installation;
  await nothingIn(() => unfinishedWork(installation), 'all jobs have ended');
  for (const engine of installation.engines) await deployOnceMore(installation, engine);
  for (const { tenant, acknowledged } of ledgers) {
    const before = acknowledged.size;
    await until(`${tenant} is backed up`, () => account.post(`/tenants/${tenant}/backup`));
    await until(`${tenant} takes writes`, () => acknowledged.size > before);
  }
  await nothingIn(() => leftovers(installation), 'all is cleaned up');
}

async function deployOnceMore({ account }: Installation, engine: ChaosEngine) {
  const transient = [
    ...visitorsOf(engine).map((id) => `/tenants/${id}?hard=true`),
    `/projects/${account.projectId}/branches/${branchOf(engine)}`,
  ];
  for (const path of transient)
    await until(`${path} is deleted`, async () => (await account.call('DELETE', path)).status === 404);

  const deployment = await account.deploy(engine.blueprint);
  if (deployment.status !== 'completed') throw new Error(`The last deployment failed: ${deployment.errors}`);
  const drifted = (await account.get(`/blueprints/${engine.blueprint}/drift`)).tenants.filter(
    ({ drifted }) => drifted !== false,
  );
  if (drifted.length > 0) throw new Error(`Schemas differ from their version: ${JSON.stringify(drifted)}`);
}

function nothingIn(find: () => Promise<string[]>, what: string, patienceMs = SETTLE_MS) {
  const check = async () => {
    const findings = await find();
    if (findings.length > 0) throw new Error(findings.join('; '));
    return true;
  };
  return until(what, check, patienceMs);
}

/** Routine jobs come and go, so one counts only if it stays for `patienceMs`. */
export async function inspect(installation: Installation, ledgers: Ledger[], patienceMs = SETTLE_MS) {
  const lasting = await nothingIn(() => unfinishedWork(installation), 'all jobs have ended', patienceMs).then(
    () => [],
    (error) => [messageOf(error)],
  );
  // A backup may be verified at any moment, in a scratch database that goes with its job.
  const seen = await leftovers(installation);
  await nothingIn(
    async () => (await unfinishedWork(installation)).filter((job) => job.includes('backups.verify')),
    'no backup is being verified',
  );
  const left = (await leftovers(installation)).filter((thing) => seen.includes(thing));
  return [...(await wrongRows(ledgers)), ...left, ...lasting];
}

export async function shutDown(installation: Installation) {
  await Promise.all([...installation.proxies, ...installation.admins].map((node) => installation.end(node, 'SIGTERM')));
  return survivors(installation);
}
