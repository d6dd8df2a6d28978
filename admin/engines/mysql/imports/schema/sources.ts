import { readFile } from 'node:fs/promises';
import { Splitter } from '../../../../../shared/engines/mysql/sql/split.js';
import type { SchemaSource } from '../../../../engine/imports.js';
import { type Step, stepsOfScript } from '../../../../imports/schema/steps.js';
import { tableStatements } from '../../../../imports/schema/table-statements.js';
import type { SourceLogin } from '../../../../imports/source-login.js';
import type { TableFields } from '../../../../imports/table-fields.js';
import type { Services } from '../../../../services.js';
import { withSourceDatabase } from '../source/source.js';
import { collationStep, readLiveSchema } from './live.js';
import { tableDialect } from './table-dialect.js';
import { type ImportStep, triage } from './triage.js';

const LINE_FEED = 0x0a;
export const DUMP_HEADING = /^-- Host: .* Database: (\S+)/m;

export interface SourceSchema {
  steps: ImportStep[];
  /** Of a live source, the statement that gives a database its default collation. */
  collation?: string;
}

export async function schemaOf(services: Services, source: SchemaSource<SourceLogin>): Promise<SourceSchema> {
  if ('tables' in source)
    return { steps: await triage(await tableStatements(tableDialect, source.tables as TableFields[])) };
  if ('login' in source) {
    const { steps, collation } = await withSourceDatabase(services, source.login, async (database) => ({
      steps: await readLiveSchema(services, database),
      collation: await collationStep(database),
    }));
    return { steps: await triage(steps, source.login.database), collation };
  }
  const script =
    'script' in source
      ? source.script
      : await readFile(new URL(`./templates/${source.template}.sql`, import.meta.url), 'utf8');
  return { steps: await triage(await stepsOfScript(script, cut), DUMP_HEADING.exec(script.slice(0, 1000))?.[1]) };
}

/** Cuts a script into steps, as the mysql program would. */
function* cut(script: string): Generator<Step> {
  const bytes = Buffer.from(withoutStraySemicolons(script));
  const splitter = new Splitter({ delimiters: true });
  let [line, counted] = [1, 0];
  for (let span = splitter.next(bytes, 0); span; span = splitter.next(bytes, span.next)) {
    for (; counted < span.start; counted++) if (bytes[counted] === LINE_FEED) line++;
    yield { text: bytes.toString('utf8', span.start, span.end), line };
  }
}

/** A trigger that was sent among other statements keeps its semicolon, and is dumped with it. */
export function withoutStraySemicolons(script: string): string {
  return script.replace(/;(\s?\s?\*\/;;[ \t]*)$/gm, '$1');
}
