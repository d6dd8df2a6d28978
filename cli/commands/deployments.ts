import type { Command } from 'commander';
import type { Reply } from '../../shared/client/index.js';
import { type Deployment, waitForDeployment } from '../../shared/client/wait.js';
import { list, noun, noWait, number, text, toggle, verb } from '../define.js';
import type { Session } from '../session.js';
import { withProgress } from '../terminal/progress.js';

async function follow(
  session: Session,
  started: Reply<'post', '/deployments'>['deployment'],
  wait: boolean | undefined,
): Promise<void> {
  const { job_id, blueprint_id, version, dry_run } = started;
  for (const warning of started.warnings) session.remark(`Warning: ${warning}`);
  if (!wait)
    return session.done(started, `Deployment ${job_id} has begun. To follow it: tenantry deployments watch ${job_id}`);
  const ended = await withProgress((show) =>
    waitForDeployment(session.api, job_id, { onProgress: (job) => show(job.progress_display, job.progress) }),
  );
  const outcome = dry_run ? 'would apply to' : 'is on';
  const deferred = ended.deferred_tenants
    ? `; ${ended.deferred_tenants} more will catch up before they serve again`
    : '';
  session.done(
    ended,
    `${blueprint_id} ${version} ${outcome} ${ended.completed_tenants} of ${ended.total_tenants} tenants${deferred}.`,
  );
}

export function addDeploymentCommands(program: Command): void {
  verb(program, 'deploy <blueprint>', {
    about: "Seal a workspace's pending changes into a version, and apply it to tenants",
    examples: [
      'deploy shop',
      'deploy shop --dry-run',
      'deploy shop --canary 5',
      'deploy shop --version 1.3 --tenant acme',
    ],
    flags: {
      version: text('--version <version>', 'Deploy this sealed version instead'),
      tenant: list('--tenant <id>', 'Only these tenants'),
      canary: number('--canary <count>', 'Try this many tenants first'),
      maxFailures: number('--max-failures <count>', 'Stop after this many tenants have failed'),
      dryRun: toggle('--dry-run', 'Try it, and change nothing'),
      wait: noWait,
    },
    async run(session, [blueprint_id], flags) {
      const { version, canary } = flags;
      const body = {
        blueprint_id,
        version,
        canary,
        tenant_ids: flags.tenant,
        max_failures: flags.maxFailures,
        dry_run: flags.dryRun,
      };
      await follow(session, (await session.api.post('/deployments', { body })).deployment, flags.wait);
    },
  });

  const deployments = noun(program, 'deployments', 'Follow, retry and cancel deployments');
  const read = (session: Session, job_id: string): Promise<Deployment> =>
    session.api.get('/deployments/{job_id}', { path: { job_id } });
  verb(deployments, 'list', {
    about: 'List deployments',
    examples: ['deployments list --blueprint shop'],
    flags: { blueprint: text('--blueprint <name>', 'Only those of this blueprint') },
    run: (session, _, { blueprint }) =>
      session.table(session.api.list('/deployments', 'jobs', { query: { blueprint_id: blueprint } }), [
        'job_id',
        'blueprint_id',
        'version',
        'status',
        'progress_display',
        'created_at',
      ]),
  });
  verb(deployments, 'show <job>', {
    about: 'Show a deployment',
    examples: ['deployments show 0b0e…'],
    run: async (session, [id]) => session.show(await read(session, id)),
  });
  verb(deployments, 'watch <job>', {
    about: 'Follow a deployment to its end',
    examples: ['deployments watch 0b0e…'],
    run: async (session, [id]) => follow(session, await read(session, id), true),
  });
  verb(deployments, 'retry <job>', {
    about: 'Apply the version to the tenants that still lack it',
    examples: ['deployments retry 0b0e…'],
    flags: { wait: noWait },
    run: async (session, [job_id], { wait }) =>
      follow(session, await session.api.post('/deployments/{job_id}/retry', { path: { job_id } }), wait),
  });
  verb(deployments, 'cancel <job>', {
    about: 'Stop a deployment; tenants that have the version keep it',
    examples: ['deployments cancel 0b0e…'],
    run: async (session, [job_id]) =>
      session.show(await session.api.post('/deployments/{job_id}/cancel', { path: { job_id } })),
  });
}
