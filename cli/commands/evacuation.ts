import type { Command } from 'commander';
import { plural } from '../../shared/client/plural.js';
import { type Evacuation, followEvacuation } from '../../shared/client/wait.js';
import { noWait, text, toggle, verb } from '../define.js';
import { EXIT } from '../exit.js';
import type { Session } from '../session.js';
import { tableText } from '../terminal/output.js';
import { withProgress } from '../terminal/progress.js';

export function addEvacuation(servers: Command): void {
  verb(servers, 'evacuate <id>', {
    about: 'Give up a server that is gone, and rebuild its databases elsewhere from their backups',
    examples: ['servers evacuate 0b0e… --dry-run', 'servers evacuate 0b0e…'],
    flags: {
      region: text('--region <region>', 'Rebuild in this region instead of its own'),
      dryRun: toggle('--dry-run', "Only say how old each database's data would be"),
      acceptLosses: toggle('--accept-losses', 'Make a database that has no usable backup anew, empty'),
      proxiesStopped: toggle('--proxies-stopped', 'Do not wait for proxies that have lost the catalog; they are off'),
      wait: noWait,
    },
    async run(session, [id], { region, dryRun, acceptLosses, proxiesStopped, wait }) {
      const [operator, path] = [await session.operator(), { id }];
      const body = { region, accept_losses: acceptLosses, proxies_stopped: proxiesStopped };
      const plan = await operator.post('/servers/{id}/evacuate', { path, body: { ...body, dry_run: true } });
      if (dryRun) return show(session, plan);
      await session.confirm(consequenceOf(plan, acceptLosses));
      const started = await operator.post('/servers/{id}/evacuate', { path, body });
      if (started.waiting_until) {
        session.remark(
          `A proxy has lost the catalog, and may send clients there until ${started.waiting_until}. If it is off, run this again with --proxies-stopped.`,
        );
      }
      if (!wait) return show(session, started);
      const ended = await withProgress((progress) =>
        followEvacuation(operator, id, {
          onProgress({ databases }) {
            const done = databases.filter(({ status }) => status === 'rebuilt' || status === 'left').length;
            progress(`${done} of ${plural(databases.length, 'database')}`, done / Math.max(databases.length, 1));
          },
        }),
      );
      show(session, ended);
      if (ended.status === 'completed') return;
      session.remark('Some databases were left. Bring the server back, or run this again with --accept-losses.');
      process.exitCode = EXIT.failed;
    },
  });
  verb(servers, 'evacuation <id>', {
    about: "Show how far a server's evacuation is, and how old each database's data is",
    examples: ['servers evacuation 0b0e…'],
    run: async (session, [id]) =>
      show(session, await (await session.operator()).get('/servers/{id}/evacuation', { path: { id } })),
  });
}

function consequenceOf({ databases }: Evacuation, acceptLosses: boolean | undefined): string {
  const times = databases.flatMap(({ as_of }) => as_of ?? []).sort();
  const without = databases.length - times.length;
  return [
    'This gives the server up for good.',
    times[0] &&
      `What was written to ${plural(times.length, 'database')} since the last backup is lost; the oldest backup is ${ageOf(times[0])} old.`,
    without > 0 &&
      `${plural(without, 'database')} with no usable backup will be ${acceptLosses ? 'made anew, empty' : 'left'}.`,
  ]
    .filter(Boolean)
    .join(' ');
}

function show(session: Session, evacuation: Evacuation): void {
  const table = tableText(evacuation.databases, [
    'project_id',
    'name',
    ['status', ({ status }) => (evacuation.status === 'planned' && status !== 'left' ? 'planned' : status)],
    ['as_of_at', ({ as_of }) => as_of],
    ['age', ({ as_of }) => as_of && ageOf(as_of)],
    ['warnings', ({ warnings }) => warnings.join(' ')],
  ]);
  session.show(evacuation, evacuation.databases.length > 0 ? table : 'No database lives on this server.');
}

function ageOf(time: string): string {
  const seconds = Math.max(0, Math.round((Date.now() - Date.parse(time)) / 1000));
  if (seconds < 120) return `${seconds} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}
