import type { Command } from 'commander';
import type { Reply } from '../../shared/client/index.js';
import { verb } from '../define.js';
import { printable, printableLines } from '../terminal/output.js';

function diffText({ blueprint, version, changes, data_steps }: Reply<'get', '/workspaces/{id}/diff'>): string {
  if (changes.length === 0) return `No changes since ${blueprint} ${version}.`;
  const entry = (title: string, statement: string, warnings: string[] = []): string =>
    [title, printableLines(statement, '  '), ...warnings.map((warning) => `  Warning: ${printable(warning)}`)].join(
      '\n',
    );
  const entries = changes.flatMap((change) => [
    ...data_steps
      .filter((step) => step.before_change === change.id)
      .map((step) => entry(`Data step ${step.id}, not queued`, step.statement)),
    entry(`${change.kind === 'data' ? 'Data step' : 'Change'} ${change.id}`, change.statement, change.warnings),
  ]);
  const advice = `To queue a data step: tenantry workspaces keep ${blueprint} <id>. To leave it out: tenantry workspaces dismiss ${blueprint} <id>.`;
  return [`Since ${blueprint} ${version}:`, ...entries, ...(data_steps.length > 0 ? [advice] : [])].join('\n\n');
}

export function addDiffVerbs(workspaces: Command): void {
  verb(workspaces, 'diff <name>', {
    about: 'Show what the next deployment will bring, with warnings',
    examples: ['workspaces diff shop'],
    async run(session, [id]) {
      const diff = await session.api.get('/workspaces/{id}/diff', { path: { id } });
      session.show(diff, diffText(diff));
    },
  });
  verb(workspaces, 'step <name> <sql>', {
    about: 'Run a data step, such as a backfill, in the workspace, and queue it for tenants',
    examples: ['workspaces step shop "UPDATE orders SET currency = \'EUR\' WHERE currency IS NULL"'],
    async run(session, [id, statement]) {
      const reply = await session.api.post('/workspaces/{id}/diff', { path: { id }, body: { statement } });
      session.done(reply, `Data step ${reply.id} is queued.`);
    },
  });
  verb(workspaces, 'keep <name> <step>', {
    about: 'Queue a data step of the diff in its place',
    examples: ['workspaces keep shop 0b0e…'],
    run: async (session, [id, change_id]) =>
      session.done(
        await session.api.post('/workspaces/{id}/diff/{change_id}/keep', { path: { id, change_id } }),
        `Data step ${change_id} is queued.`,
      ),
  });
  verb(workspaces, 'dismiss <name> <change>', {
    about: 'Keep a change or a data step from tenants; it stays in the workspace',
    examples: ['workspaces dismiss shop 0b0e… --yes'],
    async run(session, [id, change_id]) {
      await session.confirm(`Tenants will never get ${change_id}, though the workspace keeps it.`);
      session.done(
        await session.api.delete('/workspaces/{id}/diff/{change_id}', { path: { id, change_id } }),
        `${change_id} is off the queue.`,
      );
    },
  });
  verb(workspaces, 'revert <name> <change>', {
    about: 'Undo a change in the workspace, and take it off the queue',
    examples: ['workspaces revert shop 0b0e… --yes'],
    async run(session, [id, change_id]) {
      await session.confirm(`This undoes change ${change_id} in workspace "${id}", with any rows in what it made.`);
      session.done(
        await session.api.post('/workspaces/{id}/diff/{change_id}/revert', { path: { id, change_id } }),
        `Change ${change_id} is reverted.`,
      );
    },
  });
}
