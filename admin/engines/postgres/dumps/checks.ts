import type pg from 'pg';

/** Sessions that have a table's checks cached read them again only when its row in pg_class changes. */
const ANNOUNCE = 'UPDATE pg_class SET relchecks = relchecks WHERE oid IN (SELECT conrelid FROM suspended)';

const SUSPEND = `
  CREATE TEMP TABLE suspended AS SELECT oid, conrelid, conbin FROM pg_constraint WHERE contype = 'c' AND oid >= 16384;
  CREATE TEMP TABLE anything (CHECK (true));
  UPDATE pg_constraint SET conbin = (SELECT conbin FROM pg_constraint WHERE conrelid = 'anything'::regclass)
  WHERE oid IN (SELECT oid FROM suspended);
  ${ANNOUNCE}`;
const REINSTATE = `
  UPDATE pg_constraint SET conbin = suspended.conbin FROM suspended WHERE pg_constraint.oid = suspended.oid;
  ${ANNOUNCE};
  DROP TABLE suspended, anything;`;

/**
 * Has every CHECK of a table or domain pass. A row passed when it was written, and must be copied even if it would not
 * pass now, as under `CHECK (expires_at > now())`. No command does this and leaves a constraint valid, so the catalog is
 * changed. Resolves to the SQL that undoes it, on the same connection; without that the database must be discarded.
 */
export async function suspendChecks(superuser: pg.Client): Promise<string> {
  await superuser.query(SUSPEND);
  return REINSTATE;
}
