import { text } from 'node:stream/consumers';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { splitStatements } from '../../../../shared/engines/postgres/sql/split.js';
import type { Contents } from '../../../engine/schema.js';
import type { Table } from '../../../engine/tables.js';
import type { Services } from '../../../services.js';
import { dumpDatabase } from '../dumps/dump.js';
import { withDatabase } from '../servers/connections.js';
import { readStoredRows } from './apply/stored-rows.js';
import { readToolHistory } from './apply/tool-history.js';
import { readShape, stored } from './shape/shape.js';

export function inspect(services: Services, database: PlacedDatabase, maxRowBytes?: number): Promise<Contents> {
  return withDatabase(services, database, 'agent', async (client) => {
    const shape = await readShape(client);
    return {
      shape: stored(shape),
      blank: [...shape.details.values()].every(({ name }) => /^(.* on SCHEMA )?public$/.test(name)),
      history: await readToolHistory(services, client),
      rows: maxRowBytes === undefined ? undefined : await readStoredRows(client, maxRowBytes),
    };
  });
}

export async function readStatements(services: Services, database: PlacedDatabase): Promise<string[]> {
  const extraArgs = ['--no-privileges', '--lock-wait-timeout=5s'];
  const dump = await text(dumpDatabase(services, database, { schemaOnly: true, format: 'plain', extraArgs }));
  return splitStatements(dump.replace(/^\\(un)?restrict \w+$/gm, ''))
    .map((statement) => statement.text)
    .filter((statement) => !/^(SET|SELECT) /.test(statement));
}

const OF_COLUMN = 'pg_constraint WHERE conrelid = c.oid AND conkey = ARRAY[pg_attribute.attnum]';
const actionSql = (code: string): string =>
  `(ARRAY['no action', 'restrict', 'cascade', 'set null', 'set default'])[strpos('arcnd', ${code}::text)]`;

const TABLES = `
  SELECT CASE nspname WHEN 'public' THEN relname::text ELSE nspname || '.' || relname END AS name, nspname AS schema,
    ARRAY(
      SELECT json_build_object('name', attname, 'type', format_type(atttypid, atttypmod), 'nullable', NOT attnotnull,
        'default', CASE WHEN attgenerated = '' THEN pg_get_expr(adbin, adrelid) END, 'auto_increment', attidentity <> '',
        'generated', CASE WHEN attgenerated <> '' THEN pg_get_expr(adbin, adrelid) END,
        'check', (SELECT string_agg(pg_get_expr(conbin, conrelid), ' AND ' ORDER BY conname) FROM ${OF_COLUMN} AND contype = 'c'),
        'references', (
          SELECT json_build_object('schema', pg_namespace.nspname, 'table', target.relname, 'column', key.attname,
            'on_delete', ${actionSql('confdeltype')}, 'on_update', ${actionSql('confupdtype')})
          FROM (SELECT * FROM ${OF_COLUMN} AND conparentid = 0) own JOIN pg_class target ON target.oid = confrelid
          JOIN pg_namespace ON pg_namespace.oid = target.relnamespace
          JOIN pg_attribute key ON key.attrelid = confrelid AND key.attnum = confkey[1] ORDER BY conname LIMIT 1),
        'primary_key', EXISTS (SELECT FROM pg_constraint WHERE conrelid = c.oid AND contype = 'p' AND attnum = ANY(conkey)))
      FROM pg_attribute LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
      WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum) AS columns,
    ARRAY(
      SELECT json_build_object('name', i.relname, 'unique', indisunique, 'definition', pg_get_indexdef(i.oid),
        'columns', ARRAY(SELECT pg_get_indexdef(i.oid, n, true) FROM generate_series(1, indnkeyatts) n))
      FROM pg_index JOIN pg_class i ON i.oid = indexrelid WHERE indrelid = c.oid ORDER BY i.relname) AS indexes
  FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
  WHERE relkind IN ('r', 'p') AND nspname !~ '^pg_' AND nspname NOT IN ('information_schema', '_tenantry')
  ORDER BY nspname <> 'public', nspname, relname`;

export function readTables(services: Services, database: PlacedDatabase): Promise<Table[]> {
  return withDatabase(services, database, 'owner', async (client) => (await client.query<Table>(TABLES)).rows);
}
