import type pg from 'pg';
import type { Table } from '../../../../imports/split/tables.js';

export type SecuredTable = Table & { rowSecurity: boolean };

/** A condition on `c` (pg_class) and `n` (pg_namespace). */
export const IS_USERS_RELATION = `n.nspname !~ '^(pg_|information_schema$|_tenantry$|tenantry_move$)'
  AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = c.tableoid AND objid = c.oid AND deptype = 'e')`;

const names = (relation: string, numbers: string): string => `ARRAY(
  SELECT attname FROM unnest(${numbers}) WITH ORDINALITY listed (number, place)
  JOIN pg_attribute ON attrelid = ${relation} AND attnum = number ORDER BY place)::text[]`;

const TABLES = `
  SELECT CASE n.nspname WHEN 'public' THEN '' ELSE n.nspname || '.' END || c.relname AS name,
    format('%I.%I', n.nspname, c.relname) AS sql,
    format('%s %I.%I', CASE c.relkind WHEN 'r' THEN 'ONLY' END, n.nspname, c.relname) AS scan,
    c.relrowsecurity AS "rowSecurity",
    (SELECT coalesce(json_agg(json_build_object(
        'name', attname, 'type', format_type(atttypid, NULL), 'generated', attgenerated <> '') ORDER BY attnum), '[]')
      FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped) AS columns,
    ${names('c.oid', "(SELECT conkey FROM pg_constraint WHERE conrelid = c.oid AND contype = 'p')")} AS "primaryKey",
    (SELECT coalesce(jsonb_agg(DISTINCT jsonb_build_object('parent', format('%I.%I', pn.nspname, p.relname),
        'columns', ${names('k.conrelid', 'k.conkey')}, 'parentColumns', ${names('k.confrelid', 'k.confkey')})), '[]')
      FROM (SELECT c.oid UNION SELECT relid FROM pg_partition_tree(c.oid)) part
      JOIN pg_constraint k ON k.conrelid = part.oid AND k.contype = 'f' AND k.conparentid = 0
      JOIN pg_class p ON p.oid = coalesce(pg_partition_root(k.confrelid), k.confrelid)
      JOIN pg_namespace pn ON pn.oid = p.relnamespace) AS links
  FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
  WHERE c.relkind IN ('r', 'p') AND NOT c.relispartition AND ${IS_USERS_RELATION}
  ORDER BY 1`;

export async function readTables(client: pg.ClientBase): Promise<SecuredTable[]> {
  return (await client.query<SecuredTable>(TABLES)).rows;
}
