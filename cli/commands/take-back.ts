/** Withdrawing a version, and undoing a deployment from its own backups. */
import type { Command } from 'commander';
import { TenantryError } from '../../shared/client/error.js';
import { localTime } from '../../shared/client/local-time.js';
import { sentenceFor } from '../../shared/client/sentences.js';
import { type Deployment, waitForTenant } from '../../shared/client/wait.js';
import { mapLimited } from '../../shared/concurrency.js';
import { list, repeated, text, verb } from '../define.js';
import { CommandError, EXIT } from '../exit.js';
import type { Session } from '../session.js';
import { withProgress } from '../terminal/progress.js';
import { readText } from '../terminal/prompt.js';
import { isReplayWarning } from './tenant-backups.js';

const ROLLBACKS_AT_ONCE = 4;

interface Backup {
  storage_path: string;
  takenAt: string;
}

interface Rollbacks {
  rolled_back: string[];
  held: string[];
  errors: string[];
}

export function addWithdrawVerb(blueprints: Command): void {
  verb(blueprints, 'withdraw <name> <version>', {
    about: 'Withdraw the newest version, and take tenants that have it back; exits with 1 if one could not go back',
    examples: [
      'blueprints withdraw shop 1.4',
      "blueprints withdraw shop 1.4 --undo 'ALTER TABLE orders DROP COLUMN note'",
    ],
    flags: {
      undo: repeated(
        '--undo <sql>',
        "Statements that take a tenant back (default: the version's inverse, if no data is lost)",
      ),
      undoFile: text('--undo-file <file>', 'The same from a file, or - for standard input'),
    },
    async run(session, [name, version], flags) {
      const undo = flags.undoFile ? [...(flags.undo ?? []), await readText(flags.undoFile)] : flags.undo;
      await session.confirm(`No tenant will run ${name} ${version} from now on, and those that have it go back.`);
      const reply = await session.api.post('/blueprints/{name}/versions/{version}/withdraw', {
        path: { name, version },
        body: { undo },
      });
      session.warn(reply.warnings);
      const { reverted, ahead } = reply;
      const rest = ahead[0]
        ? ` Still ahead, until they are rolled back or you withdraw again, after mending them or with --undo: ${ahead.join(', ')}.`
        : '';
      session.done(
        reply,
        `${name} ${version} is withdrawn. Tenants that went back: ${reverted.length}.${rest} ${pendingAgain(name)}`,
      );
      if (ahead[0]) process.exitCode = EXIT.failed;
    },
  });
}

function pendingAgain(blueprint: string): string {
  return `Its changes are pending again: tenantry workspaces diff ${blueprint}`;
}

export function addUndoVerb(deployments: Command): void {
  verb(deployments, 'undo <job>', {
    about: 'Take tenants back to the backups that a deployment took. For all tenants it also withdraws the version',
    examples: ['deployments undo 0b0e…', 'deployments undo 0b0e… --tenant acme'],
    flags: { tenant: list('--tenant <id>', 'Only these tenants, which are then held') },
    run: (session, [job_id], { tenant }) => undoDeployment(session, job_id, tenant),
  });
}

async function undoDeployment(session: Session, job_id: string, chosen: string[] | undefined): Promise<void> {
  const { api } = session;
  const job = await api.get('/deployments/{job_id}', { path: { job_id } });
  const { blueprint_id: name, version } = job;
  const path = { name, version };
  const backups = await backupsBefore(session, job);
  const missing = chosen?.find((id) => !backups.has(id));
  if (missing)
    throw new CommandError(`This deployment has no backup of tenant "${missing}"; check its id.`, EXIT.notFound);
  const { withdrawn } = await api.get('/blueprints/{name}/versions/{version}', { path });
  const { latest } = await api.get('/blueprints/{name}/versions', { path: { name }, query: { limit: 1 } });
  const withdraws = !chosen && latest === version;
  let tenants = chosen ?? (await tenantsWith(session, job, withdrawn)).filter((id) => backups.has(id));
  if (tenants.length === 0 && !withdraws) {
    throw new CommandError(`No tenant of this deployment has ${name} ${version} any more.`, EXIT.conflict);
  }
  const [since] = (withdraws ? [...backups.keys()] : tenants).flatMap((id) => backups.get(id)?.takenAt ?? []).sort();
  const who = chosen?.length === 1 ? `tenant "${chosen[0]}"` : 'each tenant';
  if (since)
    session.warn([
      `All writes to "${name}" of ${who} since its backup, at ${localTime(since)} or later, will be lost.`,
    ]);
  await session.confirm(
    `This ${withdraws ? 'withdraws' : 'undoes'} ${name} ${version}. What a rollback replaces is backed up first.`,
  );

  // Those that go back by the inverse have lost nothing, and need no rollback.
  const withdrawal = withdraws ? await api.post('/blueprints/{name}/versions/{version}/withdraw', { path }) : undefined;
  tenants = withdrawal?.ahead ?? tenants;
  const reverted = withdrawal?.reverted ?? [];
  const result = await rollBackAll(tenants, (id) =>
    rollBack(session, id, name, backups.get(id), withdraws || withdrawn),
  );
  session.warn(result.errors);
  const sentences = [
    `Tenants rolled back: ${result.rolled_back.length} of ${tenants.length}.`,
    reverted[0] && `Tenants that went back without losing a write: ${reverted.length}.`,
    result.held[0] && `Held until a deployment names them: ${result.held.join(', ')}.`,
    withdraws && `${name} ${version} is withdrawn. ${pendingAgain(name)}`,
  ];
  session.done(
    { blueprint: name, version, withdrawn: withdraws || withdrawn, reverted, ...result },
    sentences.filter(Boolean).join(' '),
  );
  if (result.errors[0]) process.exitCode = EXIT.failed;
}

/** By tenant. One that got the version from an earlier deployment, as a canary may have, has its backup from that. */
async function backupsBefore({ api }: Session, job: Deployment): Promise<Map<string, Backup>> {
  const { blueprint_id, version, created_at } = job;
  const backups = new Map<string, Backup>();
  for await (const { job_id, ...other } of api.list('/deployments', 'jobs', { query: { blueprint_id } })) {
    if (other.version !== version || !other.backup || other.created_at > created_at) continue;
    for await (const turn of api.list('/deployments/{job_id}/tenants', 'tenants', { path: { job_id } })) {
      const { tenant_id, storage_path, backup_taken_at: takenAt } = turn;
      if (storage_path && takenAt && !backups.has(tenant_id)) backups.set(tenant_id, { storage_path, takenAt });
    }
  }
  if (backups.size > 0 && !job.dry_run) return backups;
  throw new CommandError(
    `This deployment has no backups. Try \`tenantry blueprints withdraw ${blueprint_id} ${version}\`, or \`tenantry tenants rollback --keep-version\`.`,
    EXIT.conflict,
  );
}

/** Those that have gone back already are left out, so that the command can be repeated. */
async function tenantsWith(
  { api }: Session,
  { blueprint_id, version }: Deployment,
  withdrawn: boolean,
): Promise<string[]> {
  const ids: string[] = [];
  const query = { blueprint: blueprint_id, include_deleted: true };
  for await (const { tenant_id, databases } of api.list('/tenants', 'tenants', { query })) {
    const now = databases.find(({ blueprint }) => blueprint === blueprint_id)?.version ?? '';
    const order = now.localeCompare(version, 'en', { numeric: true });
    if (order === 0 || (order > 0 && !withdrawn)) ids.push(tenant_id);
  }
  return ids;
}

/** One that fails does not stop the others. `each` resolves to whether the tenant is held. */
async function rollBackAll(tenants: string[], each: (id: string) => Promise<boolean>): Promise<Rollbacks> {
  const result: Rollbacks = { rolled_back: [], held: [], errors: [] };
  await withProgress((show) =>
    mapLimited(tenants, ROLLBACKS_AT_ONCE, async (id) => {
      try {
        if (await each(id)) result.held.push(id);
        result.rolled_back.push(id);
      } catch (error) {
        if (!(error instanceof TenantryError || error instanceof CommandError)) throw error;
        result.errors.push(`tenant "${id}": ${sentenceFor(error)}`);
      }
      const done = result.rolled_back.length + result.errors.length;
      show(`Rolling back: ${done}/${tenants.length}`, done / tenants.length);
    }),
  );
  return result;
}

/** The tenant is held, unless the version is withdrawn and no other would be replayed. */
async function rollBack(
  { api }: Session,
  id: string,
  blueprint: string,
  backup: Backup | undefined,
  withdrawn: boolean,
): Promise<boolean> {
  if (!backup) throw new CommandError('This deployment has no backup of it; roll it back to another.');
  const send = (options: { dry_run?: boolean; keep_version?: boolean }): Promise<{ warnings: string[] }> =>
    api.post('/tenants/{id}/rollback', {
      path: { id },
      body: { storage_path: backup.storage_path, blueprint, ...options },
    });
  const keep_version = !withdrawn || (await send({ dry_run: true })).warnings.some(isReplayWarning);
  await send({ keep_version });
  await waitForTenant(api, id);
  return keep_version;
}
