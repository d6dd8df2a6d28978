/** Migration tools note in tables of their own what they have run. Those rows ship, so they find tenants up to date. */

import { createHash } from 'node:crypto';
import pg from 'pg';
import type { Step } from '../../../../../shared/catalog/tables/blueprints.js';
import { isToolTable } from '../../../../blueprints/migrations.js';
import type { ToolHistory } from '../../../../engine/schema.js';
import type { Services } from '../../../../services.js';

interface ToolTable {
  name: string;
  identity: string;
  columns: string[];
  /** Serial and identity columns, with their sequences. */
  counters: Record<string, string> | null;
}

const FIND_TABLES = `
  SELECT relname AS name, c.oid::regclass::text AS identity, array_agg(attname::text ORDER BY attnum) AS columns,
    json_object_agg(attname, sequence) FILTER (WHERE sequence IS NOT NULL) AS counters
  FROM pg_class c JOIN pg_attribute ON attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND attgenerated = '',
    pg_get_serial_sequence(c.oid::regclass::text, attname) sequence
  WHERE relkind = 'r' AND relpersistence <> 't' AND lower(relname) = ANY($1) GROUP BY c.oid, relname ORDER BY 2`;

/** The client's `search_path` must hold no user's schema. */
async function findToolTables(services: Services, client: pg.Client): Promise<ToolTable[]> {
  const names = services.config.migrationTables.map((entry) => entry.toLowerCase().split(':')[0]);
  const { rows } = await client.query<ToolTable>(FIND_TABLES, [names]);
  return rows.filter(({ name, columns }) => isToolTable(services, name, columns));
}

/** In lower case. A name that needs no certain columns counts even if no such table exists now. */
export async function toolTableNames(services: Services, client: pg.Client): Promise<Set<string>> {
  const found = (await findToolTables(services, client)).map(({ name }) => name);
  return new Set([...found, ...services.config.migrationTables].map((name) => name.toLowerCase()));
}

/** Reading a user's table can run their code, so `client` is the agent's. */
export async function readToolHistory(services: Services, client: pg.Client): Promise<ToolHistory> {
  const steps = new Map<string, Step>();
  const hash = createHash('sha256');
  for (const table of await findToolTables(services, client)) {
    const { rows } = await client.query<{ json: string }>(
      `SELECT coalesce(json_agg(entry.* ORDER BY (entry.*)::text), '[]')::text AS json FROM ${table.identity} entry`,
    );
    const sql = replaceRowsSql(table, rows[0]?.json ?? '[]');
    steps.set(table.identity, { sql, kind: 'data', settings: {} });
    hash.update(sql);
  }
  return { steps, digest: steps.size > 0 ? hash.digest('hex') : '' };
}

function replaceRowsSql({ identity, columns, counters }: ToolTable, json: string): string {
  const list = columns.map(pg.escapeIdentifier).join(', ');
  return [
    `DELETE FROM ${identity}`,
    `INSERT INTO ${identity} (${list}) OVERRIDING SYSTEM VALUE
     SELECT ${list} FROM pg_catalog.json_populate_recordset(NULL::${identity}, ${pg.escapeLiteral(json)})`,
    ...Object.entries(counters ?? {}).map(
      ([column, sequence]) =>
        `SELECT pg_catalog.setval(${pg.escapeLiteral(sequence)}, max(${pg.escapeIdentifier(column)}))
         FROM ${identity} WHERE ${pg.escapeIdentifier(column)} > 0`,
    ),
  ].join(';\n');
}
