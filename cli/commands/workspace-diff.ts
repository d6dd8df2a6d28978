import type { Command } from 'commander';
import type { Reply } from '../../shared/client/index.js';
import { plural } from '../../shared/client/plural.js';
import { text, verb } from '../define.js';
import { CommandError } from '../exit.js';
import { printable, printableLines } from '../terminal/output.js';

type Diff = Reply<'get', '/workspaces/{id}/diff'>;

const MAX_UNQUEUED_LENGTH = 2000;

/** Test data can hold whole files. What is queued is always shown in full. */
function shortened(statement: string): string {
  const more = statement.length - MAX_UNQUEUED_LENGTH;
  return more > 0
    ? `${statement.slice(0, MAX_UNQUEUED_LENGTH)}… (${plural(more, 'more character')}; --json shows them)`
    : statement;
}

function entry(title: string, statement: string, notes: string[]): string {
  return [title, printableLines(statement, '  '), ...notes.map((note) => `  ${printable(note)}`)].join('\n');
}

export function diffText({ blueprint, version, changes, data_steps, warnings }: Diff): string {
  const undecided = data_steps.filter(({ kept }) => !kept);
  const stepsBefore = (id: string | null): string[] =>
    undecided
      .filter(({ before_change }) => before_change === id)
      .map(({ id, statement, blocks_sealing, left_out_of, note }) =>
        entry(`Data step ${id}, not queued`, shortened(statement), [
          blocks_sealing ? `Must be decided. ${note}` : left_out_of ? `It was left out of ${left_out_of}.` : note,
        ]),
      );
  const advice = `To queue a data step: tenantry workspaces keep ${blueprint} <id>. To leave it out: tenantry workspaces dismiss ${blueprint} <id>.`;
  return [
    changes.length + warnings.length > 0
      ? `Since ${blueprint} ${version}:`
      : `No changes since ${blueprint} ${version}.`,
    ...changes.flatMap(({ id, kind, withdrawn, statement, warnings }) => [
      ...stepsBefore(id),
      entry(
        `${kind === 'data' ? 'Data step' : 'Change'} ${id}${withdrawn ? ', withdrawn: keep, revert or dismiss it' : ''}`,
        statement,
        warnings.map((warning) => `Warning: ${warning}`),
      ),
    ]),
    ...stepsBefore(null),
    ...warnings.map((warning) => `Warning: ${printable(warning)}`),
    ...(undecided.length > 0 ? [advice] : []),
  ].join('\n\n');
}

/** In turn, since the queue takes one decision at a time. One id gives its reply, and several a list. */
async function forEachId<Result>(ids: string[], decide: (id: string) => Promise<Result>): Promise<Result | Result[]> {
  const replies: Result[] = [];
  for (const id of ids) replies.push(await decide(id));
  return replies.length === 1 ? (replies[0] as Result) : replies;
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
  verb(workspaces, 'keep <name> <step...>', {
    about: 'Queue data steps of the diff in their places, or keep withdrawn changes',
    examples: ['workspaces keep shop 0b0e…', 'workspaces keep shop 0b0e… --sql "UPDATE orders SET total = net + tax"'],
    flags: { sql: text('--sql <statement>', "Queue this in the step's place instead") },
    async run(session, [id, steps], { sql: statement }) {
      if (statement !== undefined && steps.length > 1)
        throw new CommandError('--sql replaces one step; name only that.');
      const reply = await forEachId(steps, (change_id) =>
        session.api.post('/workspaces/{id}/diff/{change_id}/keep', { path: { id, change_id }, body: { statement } }),
      );
      session.done(reply, steps.length > 1 ? `${steps.length} steps are queued.` : `Data step ${steps[0]} is queued.`);
    },
  });
  verb(workspaces, 'dismiss <name> <change...>', {
    about: 'Keep changes or data steps from tenants; they stay in the workspace',
    examples: ['workspaces dismiss shop 0b0e… --yes'],
    async run(session, [id, changes]) {
      await session.confirm(`Tenants will never get ${changes.join(', ')}, though the workspace keeps the effect.`);
      const reply = await forEachId(changes, (change_id) =>
        session.api.delete('/workspaces/{id}/diff/{change_id}', { path: { id, change_id } }),
      );
      session.done(reply, `${changes.join(', ')} ${changes.length > 1 ? 'are' : 'is'} off the queue.`);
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
