import { readFile } from 'node:fs/promises';
import { setImmediate as letOthersRun } from 'node:timers/promises';
import pg from 'pg';
import { ApiError } from '../../../../../shared/errors.js';
import type { SchemaSource } from '../../../../engine/imports.js';
import type { TableFields } from '../../../../imports/table-fields.js';
import type { Services } from '../../../../services.js';
import { dumpForeignSchema } from '../../dumps/dump.js';
import { readToolHistory } from '../../schema/apply/tool-history.js';
import { blameSource, connectSource, disconnect } from '../source/connect.js';
import type { SourceLogin } from '../source/login.js';
import { readScript, type Step } from './script.js';
import { tableStatements } from './table-statements.js';

const STEPS_PER_TURN = 500;

export async function stepsOf(services: Services, source: SchemaSource<SourceLogin>): Promise<Step[]> {
  if ('tables' in source) return tableStatements(source.tables as TableFields[]);
  if ('login' in source) return stepsOfDatabase(services, source.login);
  if ('script' in source) return stepsOfScript(source.script);
  return stepsOfScript(await readFile(new URL(`./templates/${source.template}.sql`, import.meta.url), 'utf8'));
}

async function stepsOfDatabase(services: Services, login: SourceLogin): Promise<Step[]> {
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
