/** What a dump does not hold, and is worked out again from its rows. Users' functions run, so `owner` does the work. */
import type pg from 'pg';
import { codeOf, messageOf } from '../../../../shared/errors.js';
import type { Services } from '../../../services.js';

/** SQLSTATE classes that blame a statement's own text or data, not the server. */
const STATEMENT_FAULT = /^(0A|21|22|23|2F|38|39|3F|42|55000|P0)/;

/** A column is generated again when one that it is made from is set. */
const REGENERATIONS = `
  SELECT DISTINCT ON (d.oid) format('UPDATE ONLY %s SET %I = %2$I WHERE %I::text IS DISTINCT FROM (%s)::%s::text',
    adrelid::regclass, input.attname, made.attname, pg_get_expr(adbin, adrelid), format_type(made.atttypid, made.atttypmod)) AS statement
  FROM pg_attrdef d JOIN pg_class c ON c.oid = adrelid
  JOIN pg_attribute made ON (made.attrelid, made.attnum) = (adrelid, adnum)
  JOIN pg_depend called ON (called.classid, called.objid, called.refclassid) = (d.tableoid, d.oid, 'pg_proc'::regclass)
  JOIN pg_depend used ON (used.classid, used.objid, used.refclassid, used.refobjid) = (d.tableoid, d.oid, c.tableoid, c.oid)
  JOIN pg_attribute input ON (input.attrelid, input.attnum) = (adrelid, used.refobjsubid)
  WHERE made.attgenerated = 's' AND relkind = 'r' AND input.attgenerated = '' AND input.attidentity <> 'a'`;

/** The planner takes a table that was analyzed while empty to stay small, so those are left alone. */
const WITH_ROWS = `
  SELECT DISTINCT coalesce(pg_partition_root(oid), oid::regclass)::text AS name FROM pg_class
  WHERE oid >= 16384 AND relkind::text = $1 AND relpersistence <> 't'
    AND (pg_relation_size(oid) > 0 OR relhassubclass)`;

const VIEWS = `
  SELECT format('%I.%I', schemaname, matviewname) AS name
  FROM unnest($1::text[]) WITH ORDINALITY listed (entry, place)
  JOIN pg_matviews ON translate(schemaname || ' ' || matviewname, E'\\r\\n', '  ') = entry
  ORDER BY place`;

export interface Sessions {
  owner: pg.Client;
  superuser: pg.Client;
}

/** A generated column whose function reads another table may have been filled before that table was. */
export async function regenerateColumns({ owner, superuser }: Sessions): Promise<void> {
  for (const { statement } of (await superuser.query(REGENERATIONS)).rows) await owner.query(statement);
}

/** Autovacuum would come too late for the first queries, and never for a partitioned table. */
export async function analyze(services: Services, sessions: Sessions, kind: 'tables' | 'views'): Promise<void> {
  const { rows } = await sessions.superuser.query(WITH_ROWS, [kind === 'tables' ? 'r' : 'm']);
  for (const { name } of rows) {
    const err = await faultOf(sessions.owner, `ANALYZE ${name}`);
    if (err) services.log.warn({ err, database: sessions.owner.database, table: name }, 'a table has no statistics');
  }
}

/**
 * `listed` has each view's schema and name, as pg_restore lists them. A view's query may fail on today's rows, or without
 * a setting that a policy reads. That view stays empty until its next refresh, since it is no reason to lose the tables.
 * Resolves to a sentence for each such view.
 */
export async function refreshViews(services: Services, sessions: Sessions, listed: string[]): Promise<string[]> {
  const { rows } = await sessions.superuser.query<{ name: string }>(VIEWS, [listed]);
  const empty = new Map<string, unknown>(rows.map(({ name }) => [name, undefined]));
  // pg_dump's order misses a view that reads another through a function.
  for (let before = Number.POSITIVE_INFINITY; empty.size < before; ) {
    before = empty.size;
    for (const name of empty.keys()) {
      const fault = await faultOf(sessions.owner, `REFRESH MATERIALIZED VIEW ${name}`);
      if (fault) empty.set(name, fault);
      else empty.delete(name);
    }
  }
  await analyze(services, sessions, 'views');
  return [...empty].map(
    ([name, fault]) => `Materialized view ${name} is empty, since its refresh failed: ${messageOf(fault)}.`,
  );
}

export function isStatementFault(error: unknown): boolean {
  return STATEMENT_FAULT.test(codeOf(error) ?? '');
}

function faultOf(client: pg.Client, statement: string): Promise<unknown> {
  return client.query(statement).then(
    () => undefined,
    (error: unknown) => (isStatementFault(error) ? error : Promise.reject(error)),
  );
}
