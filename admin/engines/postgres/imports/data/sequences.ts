import type pg from 'pg';
import { IS_USERS_RELATION } from './structure.js';

interface Sequence {
  sql: string;
  ascending: boolean;
  /** The integer columns that draw from it, as quoted table and column. */
  users: [table: string, column: string][];
  /** Null while it is unused, or may not be read. */
  last: string | null;
}

/** The last value of each of the source's sequences, under its own name and under those of its columns. */
export type SequenceValues = Map<string, string>;

const SEQUENCES = `
  SELECT format('%I.%I', n.nspname, c.relname) AS sql, seqincrement > 0 AS ascending,
    CASE WHEN has_sequence_privilege(c.oid, 'SELECT, USAGE') THEN pg_sequence_last_value(c.oid)::text END AS last,
    (SELECT coalesce(json_agg(json_build_array(format('%I.%I', tn.nspname, t.relname), quote_ident(attname))), '[]')
      FROM (
        SELECT refobjid, refobjsubid FROM pg_depend
        WHERE classid = c.tableoid AND objid = c.oid AND refclassid = c.tableoid
        UNION
        SELECT adrelid, adnum FROM pg_depend JOIN pg_attrdef d ON classid = d.tableoid AND objid = d.oid
        WHERE refclassid = c.tableoid AND refobjid = c.oid AND pg_get_expr(adbin, adrelid) ~ '^nextval\\(.*\\)$'
      ) used (relation, number)
      JOIN pg_attribute ON attrelid = relation AND attnum = number AND atttypid = ANY ('{int2,int4,int8}'::regtype[])
      JOIN pg_class t ON t.oid = relation AND t.relkind IN ('r', 'p')
      JOIN pg_namespace tn ON tn.oid = t.relnamespace) AS users
  FROM pg_sequence JOIN pg_class c ON c.oid = seqrelid JOIN pg_namespace n ON n.oid = c.relnamespace
  WHERE ${IS_USERS_RELATION}`;

export async function readSequenceValues(source: pg.Client): Promise<SequenceValues> {
  const { rows } = await source.query<Sequence>(SEQUENCES);
  return new Map(rows.flatMap(({ last, ...sequence }) => (last ? namesOf(sequence).map((name) => [name, last]) : [])));
}

/** Moves each sequence past what the source has issued and past every value in its columns, and never back. */
export async function advanceSequences(tenant: pg.Client, issued: SequenceValues): Promise<void> {
  for (const sequence of (await tenant.query<Sequence>(SEQUENCES)).rows) {
    const [furthest, extreme, reaches] = sequence.ascending ? ['greatest', 'max', '>='] : ['least', 'min', '<='];
    const inColumns = sequence.users.map(([table, column]) => `, (SELECT ${extreme}(${column}) FROM ${table})`);
    await tenant.query(
      `SELECT setval(seqrelid, least(greatest(wanted, seqmin), seqmax))
       FROM pg_sequence, ${sequence.sql} present, ${furthest}($2::bigint${inColumns.join('')}) wanted
       WHERE seqrelid = $1::regclass AND wanted ${reaches} present.last_value`,
      [
        sequence.sql,
        namesOf(sequence)
          .map((name) => issued.get(name))
          .find(Boolean) ?? null,
      ],
    );
  }
}

function namesOf({ sql, users }: Pick<Sequence, 'sql' | 'users'>): string[] {
  return [...users.map((user) => user.join('.')), sql];
}
