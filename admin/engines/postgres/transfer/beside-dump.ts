/** What a live source has that pg_dump leaves out. */
import type pg from 'pg';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import type { SourceLogin } from '../../../imports/source-login.js';
import type { Services } from '../../../services.js';
import { blameSource, connectSource, disconnect } from '../imports/source/connect.js';
import { withDatabase } from '../servers/connections.js';

const CHUNK_BYTES = 4 * 2 ** 20;

/** The columns of a schema that may refer to large objects: of type oid, or of a domain over it, as `lo` is. */
const REFERRING = `
  SELECT format('SELECT %I::oid FROM %I.%I', attname, nspname, relname) AS query
  FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace JOIN pg_attribute ON attrelid = c.oid AND attnum > 0
  JOIN pg_type t ON t.oid = atttypid
  WHERE nspname = $1 AND relkind = 'r' AND 'oid'::regtype IN (t.oid, typbasetype)`;

/** Those that change what an application's SQL means. */
const SETTINGS = `
  SELECT split_part(setting, '=', 1) AS name FROM pg_db_role_setting, unnest(setconfig) setting
  WHERE setdatabase = (SELECT oid FROM pg_database WHERE datname = current_database()) AND setrole = 0
    AND setting ~* '^(search_path|timezone|datestyle|intervalstyle|default_text_search_config|default_transaction_isolation)='
  ORDER BY 1`;

/** Copies one schema's large objects, which belong to the whole database. Resolves to warnings of the rest. */
export async function loadBesideDump(
  services: Services,
  database: PlacedDatabase,
  { login, schema }: { login: SourceLogin; schema?: string },
): Promise<string[]> {
  const { client } = await connectSource(services, login);
  const ask = async <Row extends pg.QueryResultRow>(text: string, values?: unknown[]): Promise<Row[]> =>
    (await client.query<Row>(text, values).catch(blameSource)).rows;
  try {
    await ask('SET search_path = pg_catalog; SET row_security = off; SET default_transaction_read_only = on');
    const referring = schema ? (await ask<{ query: string }>(REFERRING, [schema])).map(({ query }) => query) : [];
    const used = `SELECT oid FROM pg_largeobject_metadata WHERE oid IN (${referring.join(' UNION ALL ')})`;
    const objects = referring.length > 0 ? await ask<{ oid: number }>(used) : [];
    if (objects.length > 0) {
      await withDatabase(services, database, 'owner', async (owner) => {
        for (const { oid } of objects) await copyObject(ask, owner, oid);
      });
    }
    const names = (await ask<{ name: string }>(SETTINGS))
      .map(({ name }) => name)
      .filter((name) => !(schema && name === 'search_path'));
    if (names.length === 0) return [];
    return [`The source's database sets ${names.join(' and ')}, but a tenant does not; have its clients set that.`];
  } finally {
    disconnect(client);
  }
}

async function copyObject(
  ask: (text: string, values: unknown[]) => Promise<{ chunk: Buffer }[]>,
  owner: pg.Client,
  oid: number,
): Promise<void> {
  await owner.query('SELECT pg_catalog.lo_create($1)', [oid]);
  for (let offset = 0; ; offset += CHUNK_BYTES) {
    const [row] = await ask('SELECT lo_get($1, $2, $3) AS chunk', [oid, offset, CHUNK_BYTES]);
    if (!row?.chunk.length) return;
    await owner.query('SELECT pg_catalog.lo_put($1, $2, $3)', [oid, offset, row.chunk]);
  }
}
