import type { Command } from 'commander';
import type { Deployment } from '../../shared/client/wait.js';
import { noun, noWait, text, verb } from '../define.js';
import { CommandError } from '../exit.js';
import type { Session } from '../session.js';
import { addDeployCommand, commandFlags, commandOf, follow } from './deploy.js';
import { withRunner } from './deploy-runner.js';
import { addUndoVerb } from './take-back.js';

export function addDeploymentCommands(program: Command): void {
  addDeployCommand(program);

  const deployments = noun(program, 'deployments', 'Follow, retry, cancel and undo deployments');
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
        ['status', ({ status, dry_run }) => (dry_run ? `${status} (dry run)` : status)],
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
    examples: ['deployments retry 0b0e…', "deployments retry 0b0e… --run 'python manage.py migrate'"],
    flags: { ...commandFlags, wait: noWait },
    async run(session, [job_id], flags) {
      const retry = async ({ runner_id }: { runner_id?: string }): Promise<void> =>
        follow(
          session,
          await session.api.post('/deployments/{job_id}/retry', { path: { job_id }, body: { runner_id } }),
          flags.wait,
        );
      const command = commandOf(flags);
      if (!command) return retry({});
      const { blueprint_id, version, run } = await read(session, job_id);
      if (!run) throw new CommandError('This deployment runs no command; leave --run out.');
      await withRunner(session, { ...command, blueprint_id, version }, retry);
    },
  });
  verb(deployments, 'cancel <job>', {
    about: 'Stop a deployment; tenants that have the version keep it',
    examples: ['deployments cancel 0b0e…'],
    run: async (session, [job_id]) =>
      session.show(await session.api.post('/deployments/{job_id}/cancel', { path: { job_id } })),
  });
  addUndoVerb(deployments);
}
