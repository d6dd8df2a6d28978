/** All rows of a nearly empty database, as a step that gives them to another with the same schema. */

import type pg from 'pg';
import type { Step } from '../../../../../shared/catalog/tables/blueprints.js';
import type { VersionSteps } from '../../../../engine/schema.js';

const RELATIONS = `
  SELECT c.oid, c.oid::pg_catalog.regclass::text AS name, relkind, relispopulated
  FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
  WHERE nspname !~ '^pg_' AND nspname NOT IN ('information_schema', '_tenantry') AND NOT EXISTS (
    SELECT FROM pg_catalog.pg_depend WHERE classid = c.tableoid AND objid = c.oid AND deptype = 'e')`;

export const EMPTY_ALL_TABLES: Step = {
  kind: 'schema',
  settings: {},
  sql: `DO $$ DECLARE tables text := (SELECT string_agg(name, ', ') FROM (${RELATIONS}) r WHERE relkind IN ('r', 'p'));
    BEGIN IF tables IS NOT NULL THEN EXECUTE 'TRUNCATE ' || tables; END IF; END $$`,
};

/**
 * A new database runs no command. It gets such a version's schema on emptied tables, whose rows that command would
 * have had to adapt, and then all the rows that the command left in an empty copy.
 */
export function forNewDatabase(version: VersionSteps): VersionSteps {
  if (!version.run) return version;
  const schema = version.steps.filter(({ kind }) => kind === 'schema');
  return { number: version.number, steps: [EMPTY_ALL_TABLES, ...schema, ...(version.run_rows ?? [])] };
}

const TABLES = `
  SELECT name, array_agg(quote_ident(attname) ORDER BY attnum) AS columns
  FROM (${RELATIONS}) r JOIN pg_attribute ON attrelid = r.oid AND attnum > 0 AND NOT attisdropped AND attgenerated = ''
  WHERE relkind = 'r' GROUP BY name ORDER BY name`;
const TRIGGERS = `
  SELECT format('ALTER TABLE ONLY %s DISABLE TRIGGER %I', name, tgname) AS off,
    format('ALTER TABLE ONLY %s ENABLE %sTRIGGER %I', name, CASE tgenabled WHEN 'A' THEN 'ALWAYS ' END, tgname) AS on
  FROM (${RELATIONS}) r JOIN pg_trigger ON tgrelid = r.oid
  WHERE relkind = 'r' AND NOT tgisinternal AND tgenabled IN ('O', 'A') ORDER BY 1`;
const OTHERS = `SELECT name, relkind FROM (${RELATIONS}) r WHERE relkind IN ('S', 'm') AND relispopulated ORDER BY oid`;

/** Undefined if they are over `maxBytes`. `client` is the agent's, with the settings that `readShape` leaves. */
export async function readStoredRows(client: pg.Client, maxBytes: number): Promise<Step[] | undefined> {
  const inserts: string[] = [];
  let room = maxBytes;
  for (const { name, columns } of (await client.query<{ name: string; columns: string[] }>(TABLES)).rows) {
    const literals = columns.map((column) => `quote_nullable(${column})`).join(', ');
    const lines = `FROM (SELECT '(' || array_to_string(ARRAY[${literals}], ', ') || ')' AS line FROM ONLY ${name}) lines`;
    const { bytes } = (await client.query(`SELECT coalesce(sum(octet_length(line) + 2), 0) AS bytes ${lines}`)).rows[0];
    room -= bytes;
    if (room < 0) return undefined;
    if (bytes === 0) continue;
    const values = (await client.query<{ line: string }>(`SELECT line ${lines}`)).rows.map(({ line }) => line);
    inserts.push(`INSERT INTO ${name} (${columns.join(', ')}) OVERRIDING SYSTEM VALUE VALUES\n${values.join(',\n')}`);
  }
  // Foreign keys are checked when a statement ends, so within one the order of tables does not matter.
  const load = `WITH ${inserts.map((insert, index) => `t${index} AS (${insert})`).join(',\n')}\nSELECT`;
  // What triggers wrote is among the rows already.
  const triggers = (await client.query<{ off: string; on: string }>(TRIGGERS)).rows;
  const statements = [
    ...triggers.map(({ off }) => off),
    EMPTY_ALL_TABLES.sql,
    ...(inserts.length > 0 ? [load] : []),
    'SET CONSTRAINTS ALL IMMEDIATE',
    ...triggers.map(({ on }) => on),
    ...(await sequencesAndViews(client)),
  ];
  return [{ kind: 'data', settings: { search_path: 'pg_catalog' }, sql: statements.join(';\n') }];
}

async function sequencesAndViews(client: pg.Client): Promise<string[]> {
  const statements: string[] = [];
  for (const { name, relkind } of (await client.query<{ name: string; relkind: string }>(OTHERS)).rows) {
    const position = `SELECT format('SELECT setval(%L, %s, %L)', $1::text, last_value, is_called) AS sql FROM ${name}`;
    statements.push(
      relkind === 'S' ? (await client.query(position, [name])).rows[0].sql : `REFRESH MATERIALIZED VIEW ${name}`,
    );
  }
  return statements;
}
