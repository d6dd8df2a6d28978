/** What a database holds, as a move sees it. These read only PostgreSQL's catalogs, on a superuser's connection. */
import type pg from 'pg';

export interface Relation {
  /** Quoted, with its schema. */
  name: string;
  /** Its own rows, for a FROM clause. */
  rows: string;
  /**
   * A `copied` table is one that replication cannot carry: unlogged, identified by a generated column, or partitioned by
   * the hash of an enum, which differs from one database to the next.
   */
  kind: 'replicated' | 'copied' | 'view' | 'sequence';
  /** Quoted, without the generated ones. */
  columns: string[];
  /** Set for a table without a usable key: the replica identity to give back to it. */
  keyless: 'DEFAULT' | 'NOTHING' | null;
}

/** Objects made by initdb have lower ids. */
const FIRST_USER_OID = 16384;

const RELATIONS = `
  WITH rehashed AS (
    SELECT pg_partition_root(partrelid) AS root FROM pg_partitioned_table JOIN pg_opclass o ON o.oid = ANY(partclass)
    WHERE partstrat = 'h' AND opcname = 'enum_ops')
  SELECT c.oid::regclass::text AS name, concat(CASE WHEN relkind <> 'p' THEN 'ONLY ' END, c.oid::regclass) AS rows,
    CASE WHEN relkind = 'S' THEN 'sequence' WHEN relkind = 'm' THEN 'view'
      WHEN relkind = 'p' OR relpersistence = 'u' OR EXISTS (
        SELECT FROM pg_attribute WHERE attrelid = c.oid AND attgenerated <> '' AND NOT attisdropped
          AND (key.indkey IS NULL OR attnum = ANY(key.indkey))) THEN 'copied'
      ELSE 'replicated' END AS kind,
    ARRAY(SELECT quote_ident(attname) FROM pg_attribute
      WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND attgenerated = '' ORDER BY attnum) AS columns,
    CASE WHEN key.indkey IS NULL AND relreplident <> 'f'
      THEN CASE relreplident WHEN 'd' THEN 'DEFAULT' ELSE 'NOTHING' END END AS keyless
  FROM pg_class c
  LEFT JOIN pg_index key ON indrelid = c.oid AND indisvalid AND indimmediate
    AND (relreplident = 'd' AND indisprimary OR relreplident = 'i' AND indisreplident)
  WHERE c.oid >= ${FIRST_USER_OID} AND relpersistence <> 't' AND relispopulated
    AND CASE WHEN pg_partition_root(c.oid) IN (TABLE rehashed) THEN relkind = 'p' AND NOT relispartition
      ELSE relkind IN ('r', 'm', 'S') END
    AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')
  ORDER BY c.oid`;

const OF_RELATION = {
  pg_attribute: 'attrelid',
  pg_attrdef: 'adrelid',
  pg_trigger: 'tgrelid',
  pg_policy: 'polrelid',
  pg_rewrite: 'ev_class',
  pg_sequence: 'seqrelid',
  pg_inherits: 'inhrelid',
};
const IN_SCHEMA = {
  pg_namespace: 'oid',
  pg_proc: 'pronamespace',
  pg_type: 'typnamespace',
  pg_constraint: 'connamespace',
  pg_operator: 'oprnamespace',
  pg_collation: 'collnamespace',
  pg_statistic_ext: 'stxnamespace',
  pg_ts_config: 'cfgnamespace',
  pg_ts_dict: 'dictnamespace',
};
const OTHERS = { pg_enum: 'oid', pg_extension: 'oid', pg_cast: 'oid', pg_default_acl: 'oid', pg_description: 'objoid' };

function rowVersions(catalogs: Record<string, string>, condition: string): string[] {
  return Object.entries(catalogs).map(
    ([name, column]) => `SELECT xmin::text FROM ${name} WHERE ${column} ${condition}`,
  );
}

// TRUNCATE and REFRESH rewrite a row of pg_class, so that catalog is judged by content.
const SCHEMA_FINGERPRINT = `
  WITH schemas AS (SELECT oid FROM pg_namespace WHERE nspname = 'public' OR nspname !~ '^(pg_|information_schema$)'),
    relations AS (SELECT * FROM pg_class WHERE relnamespace IN (SELECT oid FROM schemas))
  SELECT concat(count(*), ' ', sum(hashtextextended(mark, 0))) AS fingerprint FROM (
    SELECT (oid, relname, relnamespace, relacl, reloptions, relrowsecurity, relforcerowsecurity, relreplident,
      relpersistence, relispopulated)::text AS mark FROM relations
    UNION ALL ${[
      ...rowVersions(OF_RELATION, 'IN (SELECT oid FROM relations)'),
      ...rowVersions(IN_SCHEMA, 'IN (SELECT oid FROM schemas)'),
      ...rowVersions(OTHERS, `>= ${FIRST_USER_OID}`),
    ].join(' UNION ALL ')}) marks`;

const LARGE_OBJECT_FINGERPRINTS = `
  SELECT object.oid::text AS id, concat(count(loid), ' ', sum(hashtext(concat(page.xmin, page.ctid)))) AS fingerprint
  FROM pg_largeobject_metadata object LEFT JOIN pg_largeobject page ON loid = object.oid GROUP BY object.oid`;

export async function listRelations(superuser: pg.Client): Promise<Relation[]> {
  return (await superuser.query<Relation>(RELATIONS)).rows;
}

export function ofKind(relations: Relation[], ...kinds: Relation['kind'][]): Relation[] {
  return relations.filter(({ kind }) => kinds.includes(kind));
}

/** Changes with any lasting DDL, which replication would not carry. */
export async function fingerprintSchema(superuser: pg.Client): Promise<string> {
  return (await superuser.query(SCHEMA_FINGERPRINT)).rows[0].fingerprint;
}

/** By object id, a value that changes when the object is written. */
export async function fingerprintLargeObjects(superuser: pg.Client): Promise<Map<string, string>> {
  const { rows } = await superuser.query<{ id: string; fingerprint: string }>(LARGE_OBJECT_FINGERPRINTS);
  return new Map(rows.map(({ id, fingerprint }) => [id, fingerprint]));
}

/** What may lengthen the pause at cutover. */
export async function pauseWarnings(superuser: pg.Client): Promise<string[]> {
  const relations = await listRelations(superuser);
  const names = (kind: Relation['kind']): string =>
    ofKind(relations, kind)
      .slice(0, 10)
      .map(({ name }) => name)
      .join(', ');
  const warnings = [];
  if ((await superuser.query('SELECT FROM pg_largeobject_metadata LIMIT 1')).rowCount) {
    warnings.push(
      'The large objects are checked, and copied if changed, while queries wait; that may lengthen the pause.',
    );
  }
  if (names('copied')) {
    warnings.push(
      `These unlogged tables, or others that replication cannot carry, are checked, and copied if changed, while queries wait; that may lengthen the pause: ${names('copied')}.`,
    );
  }
  if (names('view')) {
    warnings.push(
      `These materialized views are checked, and copied if refreshed, while queries wait; that may lengthen the pause: ${names('view')}.`,
    );
  }
  return warnings;
}
