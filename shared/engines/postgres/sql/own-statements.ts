const MARK = '/* tenantry */';

/** What the HTTP executor sends around a caller's SQL. A tenant's logs and counters leave out exactly these texts. */
export const OWN_STATEMENTS = {
  begin: `${MARK} BEGIN`,
  commit: `${MARK} COMMIT`,
  rollback: `${MARK} ROLLBACK`,
  /** Gives a row if the transaction has written. */
  hasWritten: `${MARK} SELECT WHERE pg_catalog.pg_current_xact_id_if_assigned() IS NOT NULL`,
  /** For each type id: its name, the type under its domains and array, and whether there was an array. */
  describeTypes: `${MARK}
    WITH RECURSIVE layer (asked, id, is_array, depth) AS (
      SELECT id, id, false, 0 FROM pg_catalog.unnest($1::pg_catalog.oid[]) AS id
      UNION ALL
      SELECT asked, CASE typtype WHEN 'd' THEN typbasetype ELSE typelem END, is_array OR typtype <> 'd', depth + 1
      FROM layer, LATERAL (SELECT * FROM pg_catalog.pg_type WHERE oid = id LIMIT 1) AS type
      WHERE typtype = 'd' OR (NOT is_array AND typdelim = ',' AND typoutput = 'pg_catalog.array_out'::pg_catalog.regproc)
    )
    SELECT DISTINCT ON (asked) asked, pg_catalog.format_type(asked, NULL), id, is_array
    FROM layer ORDER BY asked, depth DESC`,
} as const;

const TEXTS = new Set<string>(Object.values(OWN_STATEMENTS));

export function isOwnStatement(sql: string): boolean {
  return sql.startsWith(MARK) && TEXTS.has(sql);
}
