import { messageOf } from '../../shared/errors.js';
import { until } from '../support/wait.js';
import { leftovers, survivors, unfinishedWork, wrongRows } from './checker.js';
import { inflict } from './faults.js';
import { startGreedyClients } from './greedy-clients.js';
import { type Installation, startInstallation } from './installation.js';
import { LEDGER, Ledger } from './ledger.js';
import { BLUEPRINT, BRANCH, startOperations, VISITORS } from './operations.js';
import { seeded } from './random.js';

const SETTLE_MS = 180_000;

export interface ChaosOptions {
  seed: string;
  faults: number;
  tenants: number;
  say?(line: string): void;
}

/** Resolves once the faults are over and the installation has had its time to settle. The nodes still run. */
export async function runChaos({ seed, faults, tenants, say = () => {} }: ChaosOptions) {
  const installation = await startInstallation({ TENANTRY_WAL_ARCHIVE_SECONDS: '10', TENANTRY_TEMP_LIMIT_MB: '16' });
  const ledgers = await createTenants(installation, tenants);
  for (const ledger of ledgers) ledger.start();
  const operations = startOperations(
    installation,
    ledgers.map(({ tenant }) => tenant),
    seeded(`${seed} operations`),
  );
  const greedy = startGreedyClients(ledgers, seeded(`${seed} greedy clients`));
  const tally = await inflict(installation, faults, seeded(`${seed} faults`), say);
  await Promise.all([operations.stop(), greedy.stop()]);
  say('the faults are over');
  const unrecovered = await recover(installation, ledgers).then(
    () => [],
    (error) => [messageOf(error)],
  );
  greedy.dropHogs();
  await Promise.all(ledgers.map((ledger) => ledger.stop()));
  return {
    installation,
    ledgers,
    tally,
    greedy: greedy.tally,
    findings: [...operations.internalErrors, ...unrecovered],
  };
}

async function createTenants({ account, servers, proxies, through }: Installation, count: number) {
  await account.workspace(BLUEPRINT, { mode: 'tenant' });
  await account.post(`/workspaces/${BLUEPRINT}/queries`, { query: LEDGER });
  const ledgers: Ledger[] = [];
  for (let index = 0; index < count; index++) {
    const place = index === 0 ? { isolation_level: 2 } : { region: servers[index % servers.length].region };
    const { tenant_id, url } = await account.tenant(`tenant-${index}`, BLUEPRINT, place);
    ledgers.push(
      new Ledger(
        tenant_id,
        proxies.map((proxy) => through(proxy, url)),
      ),
    );
  }
  return ledgers;
}

/** With nothing restarted from here on, every part must work again. */
async function recover(installation: Installation, ledgers: Ledger[]) {
  const { account } = installation;
  await nothingIn(() => unfinishedWork(installation), 'all jobs have ended');
  const transient = [
    ...VISITORS.map((id) => `/tenants/${id}?hard=true`),
    `/projects/${account.projectId}/branches/${BRANCH}`,
  ];
  for (const path of transient)
    await until(`${path} is deleted`, async () => (await account.call('DELETE', path)).status === 404);

  const deployment = await account.deploy(BLUEPRINT);
  if (deployment.status !== 'completed') throw new Error(`The last deployment failed: ${deployment.errors}`);
  const drifted = (await account.get(`/blueprints/${BLUEPRINT}/drift`)).tenants.filter(
    ({ drifted }) => drifted !== false,
  );
  if (drifted.length > 0) throw new Error(`Schemas differ from their version: ${JSON.stringify(drifted)}`);
  for (const { tenant, acknowledged } of ledgers) {
    const before = acknowledged.size;
    await until(`${tenant} is backed up`, () => account.post(`/tenants/${tenant}/backup`));
    await until(`${tenant} takes writes`, () => acknowledged.size > before);
  }
  await nothingIn(() => leftovers(installation), 'all is cleaned up');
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
  return [...(await wrongRows(ledgers)), ...(await leftovers(installation)), ...lasting];
}

export async function shutDown(installation: Installation) {
  await Promise.all([...installation.proxies, ...installation.admins].map((node) => installation.end(node, 'SIGTERM')));
  return survivors(installation);
}
