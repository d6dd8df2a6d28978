import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import type { Transfer } from '../../../engine/transfer.js';
import type { SourceLogin } from '../../../imports/source-login.js';
import type { Services } from '../../../services.js';
import { LIFT_FOR_AGENT } from '../databases/row-security.js';
import { COMPRESSED, dumpDatabase } from '../dumps/dump.js';
import { throwAsEngineError, withEngineErrors } from '../errors.js';
import { IS_USERS_RELATION, readTables } from '../imports/data/structure.js';
import { blameSource, connectSource, disconnect } from '../imports/source/connect.js';
import { sourceLogin } from '../imports/source/login.js';
import { withDatabase } from '../servers/connections.js';
import { load } from './load.js';
import { withoutOwners } from './owners.js';

/** Managed services keep one for themselves. */
const DATABASES = `SELECT datname AS name FROM pg_catalog.pg_database
  WHERE datallowconn AND NOT datistemplate AND datname !~ '^(postgres|rdsadmin|cloudsqladmin|azure_(maintenance|sys))$'`;
const RELATIONS = `pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace AND c.relkind IN ('r', 'p') AND ${IS_USERS_RELATION}`;
const SCHEMAS = `SELECT DISTINCT nspname AS name FROM ${RELATIONS} WHERE nspname <> 'public'`;
const COLUMNS = `SELECT concat_ws(' ', c.relname, attname, typname, attnotnull) AS name FROM ${RELATIONS}
  JOIN pg_attribute ON attrelid = c.oid AND attnum > 0 JOIN pg_type t ON t.oid = atttypid
  WHERE nspname = coalesce($1, nspname) ORDER BY 1`;

export const transfer: Transfer<SourceLogin> = withEngineErrors<Transfer<SourceLogin>>({
  login: sourceLogin,
  fileExtension: 'dump',
  async *export(services, database) {
    const extraArgs = [COMPRESSED, '--no-privileges', '--exclude-schema=_tenantry'];
    try {
      yield* withoutOwners(dumpDatabase(services, database, { extraArgs }));
    } catch (error) {
      throwAsEngineError(error);
    }
  },
  load,
  countRows,
  listDatabases: (services, login) => readNames(services, login, DATABASES),
  listSchemas: (services, login) => readNames(services, login, SCHEMAS),
  outline: async (services, { login, schema }) => (await readNames(services, login, COLUMNS, [schema])).join(),
});

function countRows(services: Services, database: PlacedDatabase): Promise<Map<string, number>> {
  return withDatabase(services, database, 'agent', async (client) => {
    // The connection's end takes this back.
    await client.query(`BEGIN; SET LOCAL row_security = off; ${LIFT_FOR_AGENT}`);
    const counts = new Map<string, number>();
    for (const { name, scan } of await readTables(client))
      counts.set(name, Number((await client.query(`SELECT pg_catalog.count(*) FROM ${scan}`)).rows[0].count));
    return counts;
  });
}

async function readNames(services: Services, login: SourceLogin, query: string, values?: unknown[]): Promise<string[]> {
  const { client } = await connectSource(services, login);
  const { rows } = await client
    .query<{ name: string }>(query, values)
    .catch(blameSource)
    .finally(() => disconnect(client));
  return rows.map(({ name }) => name);
}
