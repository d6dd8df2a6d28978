import type { Command } from 'commander';
import { USAGE_COLUMNS, usageCsv } from '../../shared/client/usage.js';
import { choice, text, toggle, verb } from '../define.js';
import { CommandError } from '../exit.js';

export function addUsageCommand(program: Command): void {
  verb(program, 'usage [month]', {
    about: "Show each tenant's queries and storage in a month; by default this one so far",
    examples: ['usage --sort query_seconds', 'usage 2030-01 --csv > january.csv'],
    flags: {
      from: text('--from <day>', 'The first day, in UTC, such as 2030-01-15'),
      to: text('--to <day>', 'The last day'),
      sort: choice('--sort <column>', 'Order', [...USAGE_COLUMNS]),
      csv: toggle('--csv', 'Print CSV'),
    },
    async run(session, [month], { from, to, sort, csv }) {
      if (month && (from || to)) throw new CommandError('Give either a month, or --from and --to.');
      const { usage } = await session.api.get('/usage', { query: { from, to: month ? lastDayOf(month) : to, sort } });
      if (csv) process.stdout.write(usageCsv(usage));
      else await session.table(usage, [...USAGE_COLUMNS]);
    },
  });
}

function lastDayOf(month: string): string {
  const [, year, number] = /^(\d{4})-(0?[1-9]|1[0-2])$/.exec(month.trim()) ?? [];
  if (!number) throw new CommandError(`"${month}" is no month; write it like 2030-01.`);
  return new Date(Date.UTC(Number(year), Number(number), 0)).toISOString().slice(0, 10);
}
