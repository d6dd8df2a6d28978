/** Forced row-level security binds even the owner, who can only lift it for the length of a transaction. */

/** Before PostgreSQL 16 only a superuser can pass BYPASSRLS on, so on a managed server the agent may lack it. */
export const AGENT_IS_BOUND = '(SELECT NOT rolbypassrls FROM pg_catalog.pg_roles WHERE rolname = session_user)';

export const LIFT_FORCED_SECURITY = liftSql('relforcerowsecurity');
/** Locks nothing where the agent sees all rows anyway. */
export const LIFT_FOR_AGENT = liftSql(`relforcerowsecurity AND ${AGENT_IS_BOUND}`);
export const RESTORE_FORCED_SECURITY = onForcedTables('FORCE');

function liftSql(condition: string): string {
  return `SELECT pg_catalog.set_config('tenantry.forced',
  ARRAY(SELECT oid FROM pg_catalog.pg_class WHERE ${condition})::text, true); ${onForcedTables('NO FORCE')}`;
}

function onForcedTables(action: string): string {
  return `DO $$ DECLARE forced regclass; BEGIN
    FOREACH forced IN ARRAY pg_catalog.current_setting('tenantry.forced')::oid[] LOOP
      EXECUTE pg_catalog.format('ALTER TABLE %s ${action} ROW LEVEL SECURITY', forced);
    END LOOP;
  END $$`;
}
