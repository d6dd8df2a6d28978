import type pg from 'pg';
import type { Sessions } from './derived-data.js';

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

/** Those that call a user's function, or one that is not immutable. An inherited one goes with its parent's. */
const FICKLE_CHECKS = `
  SELECT format('ALTER %s %s DROP CONSTRAINT %I', kind, name, conname) AS removal, array_remove(ARRAY[
      format('ALTER %s %s ADD CONSTRAINT %I %s', kind, name, conname, pg_get_constraintdef(c.oid)),
      format('COMMENT ON CONSTRAINT %I ON %s %s IS ', conname, nullif(kind, 'TABLE'), name)
        || quote_literal(obj_description(c.oid, 'pg_constraint'))], NULL) AS definition
  FROM pg_constraint c, LATERAL (
    SELECT 'TABLE', oid::regclass::text, relowner FROM pg_class WHERE oid = conrelid
    UNION ALL SELECT 'DOMAIN', oid::regtype::text, typowner FROM pg_type WHERE oid = contypid) holder (kind, name, owner)
  WHERE contype = 'c' AND c.oid >= 16384 AND coninhcount = 0 AND pg_has_role(owner, 'USAGE')
    AND (conbin::text ~ 'SQLVALUEFUNCTION|COERCEVIAIO' OR EXISTS (
      SELECT FROM regexp_matches(conbin::text, 'funcid ([0-9]+)', 'g') called JOIN pg_proc f ON f.oid = called[1]::oid
      WHERE provolatile <> 'i' OR f.oid >= 16384))`;

/** For a managed server, whose catalog cannot be changed. Resolves to the statements that add the checks again. */
export async function dropChecks(sessions: Sessions): Promise<string[]> {
  const { rows } = await sessions.superuser.query<{ removal: string; definition: string[] }>(FICKLE_CHECKS);
  if (rows.length === 0) return [];
  await sessions.owner.query(rows.map(({ removal }) => removal).join(';'));
  // A child that also had the check as its own has kept it until now.
  return [...(await dropChecks(sessions)), ...rows.flatMap(({ definition }) => definition)];
}
