import type { Command } from 'commander';
import { TenantryError } from '../../shared/client/error.js';
import type { Reply } from '../../shared/client/index.js';
import { poll } from '../../shared/client/wait.js';
import { noun, noWait, required, text, toggle, verb } from '../define.js';
import type { Session } from '../session.js';
import { withProgress } from '../terminal/progress.js';
import { rotationConsequence, rotationFlags } from './rotation.js';

type Branch = Reply<'get', '/projects/{id}/branches/{name}'>;

const lifespan = text('--lifespan <span>', 'Such as 90m, 7d, 1y or forever');

async function pathOf(session: Session, name: string): Promise<{ path: { id: string; name: string } }> {
  return { path: { ...(await session.project()), name } };
}

async function showCopied(session: Session, started: Branch, wait: boolean | undefined): Promise<void> {
  const input = await pathOf(session, started.name);
  const read = (): Promise<Branch> => session.api.get('/projects/{id}/branches/{name}', input);
  const isFinal = ({ status }: Branch): boolean => status === 'active' || status === 'failed';
  const branch =
    isFinal(started) || !wait
      ? started
      : await withProgress((show) => poll(read, isFinal, { onProgress: ({ status }) => show(status) }));
  if (branch.last_error) throw new TenantryError('job_failed', `The copy failed: ${branch.last_error}`);
  session.show(branch);
}

export function addBranchCommands(program: Command): void {
  const branches = noun(program, 'branches', 'Full copies of databases, with a lifespan', 'branch');
  verb(branches, 'list', {
    about: 'List branches',
    examples: ['branches list'],
    async run(session) {
      const items = session.api.list('/projects/{id}/branches', 'branches', { path: await session.project() });
      await session.table(items, [
        'name',
        'status',
        [
          'source',
          ({ from }) =>
            Object.entries(from ?? {})
              .flat()
              .join(' '),
        ],
        'storage_bytes',
        'expires_at',
      ]);
    },
  });
  verb(branches, 'create <name>', {
    about: 'Copy main, another branch, a workspace, a tenant or a backup',
    examples: [
      'branches create pr-42 --lifespan 2d',
      'branches create debug --from-tenant acme',
      'branches create before --from-tenant acme --at 2030-01-31T09:15:00Z',
    ],
    flags: {
      lifespan,
      fromBranch: text('--from-branch <name>', 'Copy this branch'),
      fromWorkspace: text('--from-workspace <name>', 'Copy this workspace'),
      fromTenant: text('--from-tenant <id>', 'Copy this tenant'),
      blueprint: text('--blueprint <name>', "Which of the tenant's databases"),
      at: text('--at <timestamp>', 'Copy a level 2 tenant as it was then'),
      fromBackup: text('--from-backup <storage-path>', 'Copy this backup of a tenant'),
      schemaOnly: toggle('--schema-only', 'Leave the rows out'),
      wait: noWait,
    },
    async run(session, [name], flags) {
      const source = {
        branch: flags.fromBranch,
        workspace: flags.fromWorkspace,
        tenant: flags.fromTenant,
        blueprint: flags.blueprint,
        timestamp: flags.at,
        backup: flags.fromBackup,
      };
      const from = Object.values(source).some(Boolean) ? source : undefined;
      const body = { name, from, lifespan: flags.lifespan, schema_only: flags.schemaOnly };
      await showCopied(
        session,
        await session.api.post('/projects/{id}/branches', { path: await session.project(), body }),
        flags.wait,
      );
    },
  });
  verb(branches, 'show <name>', {
    about: 'Show a branch, with its URLs',
    examples: ['branches show main --json'],
    run: async (session, [name]) =>
      session.show(await session.api.get('/projects/{id}/branches/{name}', await pathOf(session, name))),
  });
  verb(branches, 'update <name>', {
    about: 'Give a branch a new lifespan, counted from now',
    examples: ['branches update pr-42 --lifespan 7d'],
    flags: { lifespan: required(lifespan) },
    run: async (session, [name], body) =>
      session.show(
        await session.api.patch('/projects/{id}/branches/{name}', { ...(await pathOf(session, name)), body }),
      ),
  });
  verb(branches, 'reset <name>', {
    about: "Replace a branch's data with a new copy of its source",
    examples: ['branches reset pr-42 --yes'],
    flags: { wait: noWait },
    async run(session, [name], { wait }) {
      await session.confirm(`This throws away every change in branch "${name}".`);
      await showCopied(
        session,
        await session.api.post('/projects/{id}/branches/{name}/reset', await pathOf(session, name)),
        wait,
      );
    },
  });
  verb(branches, 'rotate-password <name>', {
    about: "Replace a branch's own passwords",
    examples: ['branches rotate-password main --grace-seconds 600'],
    flags: rotationFlags,
    async run(session, [name], { graceSeconds }) {
      await session.confirm(rotationConsequence(name, graceSeconds));
      const input = { ...(await pathOf(session, name)), body: { grace_seconds: graceSeconds } };
      session.show(await session.api.post('/projects/{id}/branches/{name}/rotate-password', input));
    },
  });
  verb(branches, 'delete <name>', {
    about: 'Delete a branch and its data',
    examples: ['branches delete pr-42 --yes'],
    async run(session, [name]) {
      await session.confirm(`This deletes branch "${name}" and its data for good.`);
      const reply = await session.api.delete('/projects/{id}/branches/{name}', await pathOf(session, name));
      session.done(reply, `Branch "${name}" is deleted.`);
    },
  });
}
