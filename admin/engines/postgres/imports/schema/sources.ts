import { readFile } from 'node:fs/promises';
import { setImmediate as letOthersRun } from 'node:timers/promises';
import pg from 'pg';
import { z } from 'zod';
import { ApiError } from '../../../../../shared/errors.js';
import { word } from '../../../../http/fields.js';
import { validate } from '../../../../http/input.js';
import { fetchDocument } from '../../../../imports/fetch-document.js';
import { tablesField } from '../../../../imports/table-fields.js';
import type { Services } from '../../../../services.js';
import { dumpForeignSchema } from '../../dumps/dump.js';
import { readToolHistory } from '../../schema/apply/tool-history.js';
import { blameSource, connectSource, disconnect } from '../source/connect.js';
import { type SourceLogin, sourceLogin } from '../source/login.js';
import { readScript, type Step } from './script.js';
import { tableStatements } from './table-statements.js';

const STEPS_PER_TURN = 500;

export const schemaSource = z.object({
  source: word(['json', 'template', 'database', 'url', 'sql']),
  tables: tablesField.optional(),
  template: word(['ecommerce', 'saas', 'blog', 'fintech']).optional(),
  connection: sourceLogin.optional(),
  connection_string: sourceLogin.optional(),
  url: z.string().trim().max(8192).optional(),
  sql: z.string().optional(),
});

/** Reads the whole source before anything runs, so that one that cannot be read changes nothing. */
export async function stepsOf(services: Services, body: z.infer<typeof schemaSource>): Promise<Step[]> {
  const need = <Value>(field: string, value: Value | undefined): Value => {
    if (value !== undefined) return value;
    throw new ApiError('bad_request', `${field}: is required with source ${body.source}.`);
  };
  switch (body.source) {
    case 'json':
      return tableStatements(need('tables', body.tables));
    case 'url': {
      const document = await fetchDocument(services, need('url', body.url));
      const wrapped = Array.isArray(document) ? { tables: document } : document;
      return tableStatements(validate(z.object({ tables: tablesField }), wrapped, { abortEarly: true }).tables);
    }
    case 'template': {
      const file = new URL(`./templates/${need('template', body.template)}.sql`, import.meta.url);
      return stepsOfScript(await readFile(file, 'utf8'));
    }
    case 'database':
      return stepsOfDatabase(services, need('connection', body.connection ?? body.connection_string));
    case 'sql':
      return stepsOfScript(need('sql', body.sql));
  }
}

export async function stepsOfDatabase(services: Services, login: SourceLogin): Promise<Step[]> {
  const { client, endpoint } = await connectSource(services, login);
  const history = await historySteps(services, client)
    .catch(blameSource)
    .finally(() => disconnect(client));
  const { user, password, database } = login;
  const dump = dumpForeignSchema(services, { ...endpoint, user, password, database }, ['--exclude-schema=_tenantry']);
  return [...(await stepsOfScript(await dump.catch(blameSource))), ...history];
}

/** Without the rows of its own tables, a migration tool would start again from its first migration. */
async function historySteps(services: Services, source: pg.Client): Promise<Step[]> {
  await source.query("BEGIN READ ONLY; SET LOCAL search_path = pg_catalog; SET LOCAL statement_timeout = '60s'");
  const { steps } = await readToolHistory(services, source);
  return [...steps].map(([table, { sql }]) => {
    const block = `BEGIN IF NOT EXISTS (SELECT FROM ${table}) THEN EXECUTE ${pg.escapeLiteral(sql)}; END IF; END`;
    return { text: `DO ${pg.escapeLiteral(block)}` };
  });
}

async function stepsOfScript(script: string): Promise<Step[]> {
  const steps: Step[] = [];
  for (const step of readScript(script)) {
    if (steps.push(step) % STEPS_PER_TURN === 0) await letOthersRun();
  }
  if (steps.length === 0)
    throw new ApiError('bad_request', 'The SQL holds no statement; check that the file was read.');
  return steps;
}
