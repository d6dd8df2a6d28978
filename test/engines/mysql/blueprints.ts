import { randomHex } from '../../../shared/secrets/tokens.js';
import type { Account } from '../../support/api.js';
import { withParts } from '../../support/postgres.js';
import type { TenantryNode } from '../../support/tenantry.js';
import { connect, physicalUrl, query } from './support.js';

/** A tenant-mode MySQL workspace, with short ways to its routes. Its tenants' ids start with its name. */
export async function newBlueprint(node: TenantryNode, account: Account, ddl = '') {
  const name = `b${randomHex(3)}`;
  const made = await account.post('/workspaces', { name, database: 'mysql', mode: 'tenant' });
  const url: string = made.connection_string;
  const path = `/workspaces/${name}`;
  const diff = () => account.get(`${path}/diff`);
  /** Runs a script as one client. */
  const run = (script: string) => query(url, script);
  if (ddl) await run(ddl);
  return {
    name,
    path,
    url,
    diff,
    run,
    drift: async () => (await account.get(`/blueprints/${name}/drift`)).tenants as any[],
    queued: async () => statements((await diff()).changes),
    dataSteps: async () => statements((await diff()).data_steps),
    /** `direct` is the superuser's way to its database. */
    async tenant(id = 'a', rows = '') {
      const tenant = await account.tenant(`${name}-${id}`, name);
      const direct = await physicalUrl(node, tenant.url);
      if (rows) await query(direct, rows);
      return { ...tenant, direct };
    },
    deploy: (fields: object = {}) => account.deploy(name, fields),
    /** The reply to a deployment that may be refused. */
    tryDeploy: (fields: object = {}) => account.call('POST', '/deployments', { blueprint_id: name, ...fields }),
    withdraw: (version: string, body = {}) =>
      account.call('POST', `/blueprints/${name}/versions/${version}/withdraw`, body),
  };
}

const statements = (changes: { statement: string }[]) => changes.map(({ statement }) => statement);

/** The first column of a query's rows. */
export async function values(url: string, text: string) {
  return (await query(url, text)).map((row) => Object.values(row)[0]);
}

/** Each table's definition and rows, but for Tenantry's own. A history table's times are left out. */
export async function contentsOf(url: string) {
  const connection = await connect(url, { dateStrings: true });
  const all = async (text: string) => (await connection.query(text))[0] as any[];
  const contents: Record<string, unknown> = {};
  for (const table of (await all('SHOW TABLES')).map((row) => String(Object.values(row)[0]))) {
    if (table === '_tenantry_progress') continue;
    const [shown] = await all(`SHOW CREATE TABLE \`${table}\``);
    const rows = (await all(`SELECT * FROM \`${table}\``)).map(({ migration_time, ...row }) => JSON.stringify(row));
    const definition: string = shown['Create Table'] ?? shown['Create View'];
    contents[table] = { definition: definition.replace(/ AUTO_INCREMENT=\d+| DEFINER=\S+/g, ''), rows: rows.sort() };
  }
  await connection.end();
  return contents;
}

/** A database that Tenantry does not know, on the server of a superuser's URL. */
export async function plainDatabase(direct: string, script: string) {
  const name = `plain${randomHex(3)}`;
  await query(direct, `CREATE DATABASE ${name} COLLATE utf8mb4_0900_ai_ci; USE ${name}; ${script}`);
  return withParts(direct, { pathname: name });
}
