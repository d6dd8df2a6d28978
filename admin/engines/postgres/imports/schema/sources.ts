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
import { asPublic, oneSchemaArgs } from './one-schema.js';
import { readScript, type Step } from './script.js';
import { tableDialect } from './table-dialect.js';

export async function stepsOf(services: Services, source: SchemaSource<SourceLogin>): Promise<Step[]> {
  if ('tables' in source) return tableStatements(tableDialect, source.tables as TableFields[]);
  if ('login' in source) return stepsOfDatabase(services, source.login, source.schema);
  if ('script' in source) return readScript(source.script);
  return readScript(await readFile(new URL(`./templates/${source.template}.sql`, import.meta.url), 'utf8'));
}

async function stepsOfDatabase(services: Services, login: SourceLogin, schema?: string): Promise<Step[]> {
  const { client, endpoint } = await connectSource(services, login);
  const history = await historySteps(services, client, schema)
    .catch(blameSource)
    .finally(() => disconnect(client));
  const { user, password, database } = login;
  const args = ['--exclude-schema=_tenantry', ...(schema ? oneSchemaArgs(schema) : [])];
  const dump = dumpForeignSchema(services, { ...endpoint, user, password, database }, args);
  const steps = await readScript(await dump.catch(blameSource));
  const rename = schema && asPublic(schema);
  return [
    ...(rename ? steps.flatMap((step) => rename(step.text).map((text) => ({ ...step, text }))) : steps),
    ...history,
  ];
}

/** Without the rows of its own tables, a migration tool would start again from its first migration. */
async function historySteps(services: Services, source: pg.Client, schema?: string): Promise<Step[]> {
  await source.query("BEGIN READ ONLY; SET LOCAL search_path = pg_catalog; SET LOCAL statement_timeout = '60s'");
  const { steps } = await readToolHistory(services, source);
  const rename = (text: string): string => (schema ? asPublic(schema)(text).join() : text);
  const own = [...steps].filter(([table]) => !schema || schema === 'public' || rename(table) !== table);
  return own.map(([table, { sql }]) => {
    const block = `BEGIN IF NOT EXISTS (SELECT FROM ${rename(table)}) THEN EXECUTE ${pg.escapeLiteral(rename(sql))}; END IF; END`;
    return { text: `DO ${pg.escapeLiteral(block)}` };
  });
}
