import type { Test } from 'tap';
import type { Account } from '../support/api.js';
import { connect, query, withParts } from '../support/postgres.js';
import { pgProgram, run } from '../support/programs.js';
import { newBlueprint } from './fixtures.js';

export const HISTORY = 'CREATE TABLE schema_migrations (version text PRIMARY KEY)';
export const applied = (version: string | number) => `INSERT INTO schema_migrations VALUES ('${version}')`;

/** Schema, rows and sequences, as lines in no particular order. A tool's own rows say when and where it ran. */
async function contents(url: string) {
  const flags = ['--no-owner', '--no-privileges', '--no-comments', '--rows-per-insert=1', '--exclude-schema=_tenantry'];
  const tools = ['knex_*', '_prisma_*', 'django_migrations*'].map((name) => `--exclude-table-data=${name}`);
  const { code, stdout, stderr } = await run(pgProgram('pg_dump'), [...flags, ...tools, url]);
  if (code !== 0) throw new Error(stderr);
  return stdout
    .split('\n')
    .filter((line) => !/^(--|\\|$)/.test(line))
    .sort();
}

/** A blueprint with one tenant, and a database on plain PostgreSQL that gets the tenant's rows and runs migrations itself. */
export async function newTwins(account: Account, serverUrl: string, ddl = '', rows = '') {
  const app = await newBlueprint(account, ddl);
  const tenant = await app.tenant();
  const plain = withParts(serverUrl, { pathname: app.name });
  await query(serverUrl, `CREATE DATABASE ${app.name}`);
  await query(plain, ddl);
  const addRows = async (text: string) => void (await Promise.all([query(tenant.url, text), query(plain, text)]));
  await addRows(rows);
  return {
    app,
    tenant,
    plain,
    addRows,
    migrate: (work: (url: string) => Promise<unknown>, url = app.url) => Promise.all([work(url), work(plain)]),
    async check(t: Test, message = 'the tenant equals plain PostgreSQL', url = tenant.url) {
      const [found, wanted] = await Promise.all([contents(url), contents(plain)]);
      t.strictSame(found, wanted, message);
    },
  };
}

/** Runs a script as `psql -f` does: one client, one statement to a message. */
export async function psqlFile(url: string, input: string) {
  const { code, stderr } = await run(pgProgram('psql'), ['-Xq', '-v', 'ON_ERROR_STOP=1', url], { input });
  if (code !== 0) throw new Error(stderr);
}

/** Sends each text as a message of one client. */
export async function asOneClient(url: string, ...messages: (string | [string, unknown[]])[]) {
  const client = await connect(url);
  try {
    for (const message of messages) await (Array.isArray(message) ? client.query(...message) : client.query(message));
  } finally {
    await client.end();
  }
}
