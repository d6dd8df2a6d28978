import type { Command } from 'commander';
import type { Body, Reply } from '../../shared/client/index.js';
import { plural } from '../../shared/client/plural.js';
import { waitForImport } from '../../shared/client/wait.js';
import { choice, list, noWait, required, text, toggle, verb } from '../define.js';
import { CommandError, EXIT } from '../exit.js';
import type { Session } from '../session.js';
import { printable, tableText } from '../terminal/output.js';
import { withProgress } from '../terminal/progress.js';
import { askSecret, readText } from '../terminal/prompt.js';

type SchemaSource = Body<'post', '/workspaces/{id}/schema'>;
type SchemaReport = Reply<'post', '/workspaces/{id}/import-full'>['schema'];
type Survey = Reply<'post', '/workspaces/{id}/import-data/analyze'>;

const STATEMENT_PREVIEW = 80;
const SKIPPED_PER_REASON = 3;

export const templateFlag = choice('--template <name>', 'A ready-made schema', [
  'ecommerce',
  'saas',
  'blog',
  'fintech',
]);

export const askSource = (): Promise<string> => askSecret("The source database's URL");

async function sourceInFile(path: string): Promise<SchemaSource> {
  const content = await readText(path);
  if (!/^\s*[[{]/.test(content)) return { source: 'sql', sql: content };
  try {
    const document = JSON.parse(content);
    const { tables, collections } = Array.isArray(document) ? { tables: document, collections: undefined } : document;
    return { source: 'json', tables, collections };
  } catch (error) {
    throw new CommandError(`${path} begins like JSON but is not: ${(error as Error).message}.`);
  }
}

export function reportText({ details, skipped, errors }: SchemaReport): string {
  const line = (label: string, entry: { line?: number; statement: string }, why: string): string =>
    printable(
      `${label}${entry.line ? ` line ${entry.line}` : ''}: ${entry.statement.replace(/\s+/g, ' ').slice(0, STATEMENT_PREVIEW)} (${why})`,
    );
  const counts = new Map<string, number>();
  const listed = skipped.filter(({ reason }) => {
    const count = (counts.get(reason) ?? 0) + 1;
    counts.set(reason, count);
    return count <= SKIPPED_PER_REASON;
  });
  return [
    ...listed.map((entry) => line('Skipped', entry, entry.reason)),
    ...[...counts]
      .filter(([, count]) => count > SKIPPED_PER_REASON)
      .map(([reason, count]) =>
        printable(`Skipped ${count - SKIPPED_PER_REASON} more, which --json lists (${reason})`),
      ),
    ...errors.map((entry) => line('Failed', entry, entry.error)),
    `${plural(details.executed, 'statement')} ran, ${details.skipped} ${details.skipped === 1 ? 'was' : 'were'} skipped and ${details.failed} failed.`,
  ].join('\n');
}

/** What the user must hear of: renamed tenants, and rows that no tenant gets. */
function findings({
  tenants,
  orphans,
  warnings,
}: Pick<Survey, 'orphans' | 'warnings'> & { tenants: { routing_value: string; tenant_id: string }[] }): string[] {
  return [
    ...tenants
      .filter((tenant) => tenant.routing_value !== tenant.tenant_id)
      .map((tenant) => `"${tenant.routing_value}" is tenant ${tenant.tenant_id}.`),
    ...orphans.map(
      ({ table, rows, reason }) =>
        `${plural(rows, 'row')} of ${table} ${rows === 1 ? 'belongs' : 'belong'} to ${reason.replace('_', ' ')}, and will be left out.`,
    ),
    ...warnings.map((warning) => `Warning: ${warning}`),
  ].map(printable);
}

export async function followImport(session: Session, id: string, importId: string): Promise<void> {
  const ended = await withProgress((show) =>
    waitForImport(session.api, id, importId, {
      onProgress: (state) =>
        show(`${state.completed_tenants} of ${plural(state.total_tenants, 'tenant')}`, state.progress),
    }),
  );
  const notes = ended.tenants.flatMap(({ tenant_id, status, note }) =>
    note && status !== 'skipped' ? printable(`${tenant_id}: ${note}`) : [],
  );
  session.show(
    ended,
    [
      ...findings(ended),
      ...notes,
      `${plural(ended.imported_rows, 'row')} ${ended.imported_rows === 1 ? 'is' : 'are'} in ${plural(ended.completed_tenants, 'tenant')}.`,
    ].join('\n'),
  );
}

export function addImportVerbs(workspaces: Command): void {
  verb(workspaces, 'import <name> [file]', {
    about: 'Bring a schema in, from a file of SQL or JSON (- for standard input) or another source',
    examples: [
      'workspaces import shop schema.sql',
      'workspaces import shop --template saas',
      'workspaces import shop --from-database < url.txt',
    ],
    flags: {
      template: templateFlag,
      fromUrl: text('--from-url <url>', 'A JSON document of tables'),
      fromDatabase: toggle('--from-database', 'A live database, whose URL is asked for or read from standard input'),
    },
    async run(session, [id, file], { template, fromUrl, fromDatabase }) {
      if ([file, template, fromUrl, fromDatabase].filter(Boolean).length !== 1) {
        throw new CommandError('Give exactly one source: a file, --template, --from-url or --from-database.');
      }
      let body: SchemaSource = template ? { source: 'template', template } : { source: 'url', url: fromUrl };
      if (file) body = await sourceInFile(file);
      if (fromDatabase) body = { source: 'database', connection: await askSource() };
      const report = await session.api.post('/workspaces/{id}/schema', { path: { id }, body });
      session.show(report, reportText(report));
      if (report.errors.length > 0) process.exitCode = EXIT.failed;
    },
  });
  verb(workspaces, 'import-data <name>', {
    about: 'Split a shared-table database into tenants; its URL is asked for, or read from standard input',
    examples: [
      'workspaces import-data shop --routing-field org_id --analyze',
      'workspaces import-data shop --routing-field org_id --with-schema < url.txt',
    ],
    flags: {
      routingField: required(text('--routing-field <column>', 'The column that says whose a row is')),
      exclude: list('--exclude <table>', 'Tables to leave out'),
      withSchema: toggle('--with-schema', 'Bring the schema in first'),
      analyze: toggle('--analyze', 'Only show how it would be split'),
      wait: noWait,
    },
    async run(session, [id], flags) {
      const input = {
        path: { id },
        body: { connection: await askSource(), routing_field: flags.routingField, exclude_tables: flags.exclude },
      };
      if (flags.analyze) {
        const survey = await session.api.post('/workspaces/{id}/import-data/analyze', input);
        const total = `${plural(survey.total_rows, 'row')} would go to ${plural(survey.total_tenants, 'tenant')}.`;
        return session.show(
          survey,
          [tableText(survey.tables, ['name', 'routing', 'via', 'rows']), '', ...findings(survey), total].join('\n'),
        );
      }
      const started = await session.api.post(
        flags.withSchema ? '/workspaces/{id}/import-full' : '/workspaces/{id}/import-data',
        input,
      );
      if ('schema' in started) {
        const report = started.schema as SchemaReport;
        for (const line of reportText(report).split('\n')) session.remark(line);
        if (report.errors.length > 0) process.exitCode = EXIT.failed;
      }
      if (flags.wait) return followImport(session, id, started.import_id);
      session.done(
        started,
        `The import has begun. To follow it: tenantry workspaces import-watch ${id} ${started.import_id}`,
      );
    },
  });
  verb(workspaces, 'import-watch <name> <import>', {
    about: 'Follow a data import to its end',
    examples: ['workspaces import-watch shop 0b0e…'],
    run: (session, [id, importId]) => followImport(session, id, importId),
  });
}
