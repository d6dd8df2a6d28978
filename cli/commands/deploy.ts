import type { Command } from 'commander';
import { TenantryError } from '../../shared/client/error.js';
import type { Body, Reply } from '../../shared/client/index.js';
import { plural } from '../../shared/client/plural.js';
import { type Deployment, waitForDeployment } from '../../shared/client/wait.js';
import { choice, list, noWait, number, text, toggle, type Values, verb } from '../define.js';
import { CommandError } from '../exit.js';
import type { Session } from '../session.js';
import { withProgress } from '../terminal/progress.js';
import { type UserCommand, withRunner } from './deploy-runner.js';
import { diffText } from './workspace-diff.js';

type DeployBody = Body<'post', '/deployments'> & { version?: string };

export const commandFlags = {
  run: text('--run <command>', 'Run this migration command once for each tenant, with DATABASE_URL set'),
  parallel: number('--parallel <count>', 'With --run: tenants at once (default: 4)'),
};

export const deployFlags = {
  version: text('--version <version>', 'Deploy this sealed version instead'),
  tenant: list('--tenant <id>', 'Only these tenants; it ends their hold'),
  canary: number('--canary <count>', 'Try this many tenants first'),
  maxFailures: number('--max-failures <count>', 'Stop after this many tenants have failed'),
  expectedDigest: text('--expected-digest <digest>', 'Refuse unless the diff still has this digest'),
  dataSteps: choice('--data-steps <decision>', 'Decide the undecided data steps', ['keep', 'dismiss']),
  transactions: choice('--transactions <mode>', 'Commit once, or where the workspace did', ['single', 'as_written']),
  backup: toggle('--backup', 'Back each tenant up first (default: where a change loses data)'),
  noBackup: toggle('--no-backup', 'Take no backups'),
  ...commandFlags,
  dryRun: toggle('--dry-run', 'Try it, and change nothing'),
  wait: noWait,
};

export function addDeployCommand(program: Command): void {
  verb(program, 'deploy <blueprint>', {
    about: "Seal a workspace's pending changes into a version, and apply it to tenants",
    examples: [
      'deploy shop',
      'deploy shop --dry-run',
      'deploy shop --canary 5',
      'deploy shop --version 1.3 --tenant acme',
      "deploy shop --run 'python manage.py migrate'",
    ],
    flags: deployFlags,
    run: (session, [blueprint], flags) => deploy(session, blueprint, flags),
  });
}

export async function deploy(session: Session, blueprint_id: string, flags: Values<typeof deployFlags>): Promise<void> {
  const { version, canary, transactions, backup, run, parallel, wait } = flags;
  const body = {
    blueprint_id,
    version,
    canary,
    transactions,
    backup,
    tenant_ids: flags.tenant,
    max_failures: flags.maxFailures,
    expected_digest: flags.expectedDigest,
    data_steps: flags.dataSteps,
    dry_run: flags.dryRun,
  };
  const command = commandOf({ run, parallel, wait });
  for (;;) {
    const reviewed = await review(session, body, command !== undefined);
    try {
      return await start(session, { ...body, expected_digest: reviewed ?? body.expected_digest }, { command, wait });
    } catch (error) {
      if (!(error instanceof TenantryError && error.reason === 'changed_since_review')) throw error;
      if (!reviewed) throw await showingDiff(session, blueprint_id, error);
      console.error('\nThe workspace has changed since you reviewed it, so nothing was deployed.\n');
    }
  }
}

export function commandOf({
  run,
  parallel,
  wait,
}: {
  run?: string;
  parallel?: number;
  wait?: boolean;
}): UserCommand | undefined {
  if (run === undefined && parallel !== undefined) throw new CommandError('--parallel goes with --run.');
  if (run !== undefined && wait === false)
    throw new CommandError('--run runs the command here, so leave --no-wait out.');
  return run === undefined ? undefined : { command: run, parallel };
}

/** At a terminal it shows the diff, asks, and resolves to the digest of what was shown. Scripts are only warned. */
async function review(session: Session, body: DeployBody, byCommand: boolean): Promise<string | undefined> {
  if (body.version || body.dry_run) return undefined;
  const diff = await readDiff(session, body.blueprint_id);
  const losing = diff.changes.filter(({ loses_data }) => loses_data);
  if (!process.stdin.isTTY || session.options.yes || body.expected_digest) {
    for (const { warnings } of losing) session.warn(warnings);
    return undefined;
  }
  const blocked = diff.data_steps.some(({ blocks_sealing }) => blocks_sealing) && !body.data_steps && !byCommand;
  if (diff.changes.length + diff.warnings.length > 0 || diff.data_steps.some(({ blocks_sealing }) => blocks_sealing)) {
    console.error(`${diffText(diff)}\n`);
    // The refusal that follows says what is to be decided.
    if (blocked || diff.changes.some(({ withdrawn }) => withdrawn)) return diff.digest;
    const safety = body.backup === false ? 'and no backup is taken' : 'so each tenant is backed up first';
    const tenants = body.tenant_ids?.join(', ') ?? 'all tenants';
    await session.confirm(`This deploys the above to ${tenants}.${losing[0] ? ` It loses data, ${safety}.` : ''}`);
  }
  return diff.digest;
}

function readDiff(session: Session, id: string): Promise<Reply<'get', '/workspaces/{id}/diff'>> {
  return session.api.get('/workspaces/{id}/diff', { path: { id } });
}

async function showingDiff(session: Session, blueprint: string, error: TenantryError): Promise<TenantryError> {
  if (!session.options.json) console.error(`${diffText(await readDiff(session, blueprint))}\n`);
  return error;
}

/** Starts a deployment and reports on it. With a command it stays until the end, to run that. */
async function start(
  session: Session,
  body: DeployBody,
  { command, wait }: { command?: UserCommand; wait?: boolean },
): Promise<void> {
  const post = async (runner = {}): Promise<void> =>
    follow(session, (await session.api.post('/deployments', { body: { ...body, ...runner } })).deployment, wait);
  const { blueprint_id, version } = body;
  await (command ? withRunner(session, { ...command, blueprint_id, version }, post) : post());
}

export async function follow(
  session: Session,
  started: Omit<Deployment, 'success' | 'http_status' | 'code'>,
  wait: boolean | undefined,
): Promise<void> {
  const { job_id, blueprint_id, version, dry_run } = started;
  const said = new Set<string>();
  const warnOnce = ({ warnings }: { warnings: string[] }): void => {
    session.warn(warnings.filter((warning) => !said.has(warning)));
    for (const warning of warnings) said.add(warning);
  };
  warnOnce(started);
  if (!wait)
    return session.done(started, `Deployment ${job_id} has begun. To follow it: tenantry deployments watch ${job_id}`);
  let last = started;
  const ended = await withProgress((show) =>
    waitForDeployment(session.api, job_id, {
      onProgress(job): void {
        last = job;
        const waiting = job.status === 'running' && job.warnings.some((warning) => warning.startsWith('Waiting for'));
        show(`${job.progress_display}${waiting ? ', waiting for a move' : ''}`, job.progress);
      },
    }),
  ).finally(() => warnOnce(last));
  const { completed_tenants, total_tenants, deferred_tenants, skipped_tenants } = ended;
  const parts = [
    `${blueprint_id} ${version} ${dry_run ? 'would apply to' : 'is on'} ${completed_tenants} of ${plural(total_tenants, 'tenant')}`,
    ...(skipped_tenants > 0 ? [`${skipped_tenants} skipped`] : []),
    ...(deferred_tenants > 0
      ? [
          `${deferred_tenants} out of service will ${ended.run ? 'be held without it' : 'catch up before they serve again'}`,
        ]
      : []),
  ];
  const undo = ended.backup && completed_tenants > 0 ? ` To take it back: tenantry deployments undo ${job_id}` : '';
  session.done(ended, `${parts.join('; ')}.${undo}`);
}
