import { readFile } from 'node:fs/promises';
import pg from 'pg';
import type { SchemaSource } from '../../../../engine/imports.js';
import { tableStatements } from '../../../../imports/schema/table-statements.js';
import type { SourceLogin } from '../../../../imports/source-login.js';
import type { TableFields } from '../../../../imports/table-fields.js';
import type { Services } from '../../../../services.js';
import { dumpForeignSchema } from '../../dumps/dump.js';
import { readToolHistory } from '../../schema/apply/tool-history.js';
import { blameSource, connectSource, disconnect } from '../source/connect.js';
import { readScript, type Step } from './script.js';
import { tableDialect } from './table-dialect.js';

export async function stepsOf(services: Services, source: SchemaSource<SourceLogin>): Promise<Step[]> {
  if ('tables' in source) return tableStatements(tableDialect, source.tables as TableFields[]);
  if ('login' in source) return stepsOfDatabase(services, source.login);
  if ('script' in source) return readScript(source.script);
  return readScript(await readFile(new URL(`./templates/${source.template}.sql`, import.meta.url), 'utf8'));
}

async function stepsOfDatabase(services: Services, login: SourceLogin): Promise<Step[]> {
  const { client, endpoint } = await connectSource(services, login);
  const history = await historySteps(services, client)
    .catch(blameSource)
    .finally(() => disconnect(client));
  const { user, password, database } = login;
  const dump = dumpForeignSchema(services, { ...endpoint, user, password, database }, ['--exclude-schema=_tenantry']);
  return [...(await readScript(await dump.catch(blameSource))), ...history];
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
