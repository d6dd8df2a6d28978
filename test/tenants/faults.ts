import { connect, query } from '../support/postgres.js';
import type { TenantryNode } from '../support/tenantry.js';
import { until } from '../support/wait.js';

/** A change to the catalog. With `atCommit`, whoever makes it stops inside COMMIT, which succeeds even if they die. */
export interface Step {
  on: string;
  when?: string;
  atCommit?: boolean;
}

/** Stops the node when it comes to a step, until `release`. */
export async function pauseAt(node: TenantryNode, { on, when = 'true', atCommit = false }: Step) {
  const gate = await connect(node.catalogUrl, { options: '-c idle_session_timeout=0' });
  await gate.query(`
    SELECT pg_advisory_lock(4242);
    CREATE FUNCTION pause() RETURNS trigger LANGUAGE plpgsql AS
      'BEGIN PERFORM pg_advisory_xact_lock_shared(4242); RETURN NULL; END';
    CREATE CONSTRAINT TRIGGER pause AFTER ${on} ${atCommit ? 'INITIALLY DEFERRED' : ''}
      FOR EACH ROW WHEN (${when}) EXECUTE FUNCTION pause()`);
  const waiting = "SELECT FROM pg_locks WHERE locktype = 'advisory' AND objid = 4242 AND NOT granted";
  return {
    reached: () => until(`the node comes to ${on}`, async () => (await gate.query(waiting)).rowCount),
    letOnePass: () => gate.query('SELECT pg_advisory_unlock(4242); SELECT pg_advisory_lock(4242)'),
    async release() {
      await gate.query('SELECT pg_advisory_unlock(4242)');
      await gate.query('DROP FUNCTION pause CASCADE');
      await gate.end();
    },
  };
}

/** Begins some work, kills the node with SIGKILL when it comes to a step, and starts it again. */
export async function crashAt(node: TenantryNode, step: Step, begin: () => Promise<unknown>) {
  const pause = await pauseAt(node, step);
  const begun = begin().catch(() => {});
  await pause.reached();
  await node.kill();
  await Promise.all([begun, pause.release()]);
  await node.start();
}

/** What is on a server, or recorded in the catalog, and serves neither a route nor a template. */
export async function leftovers(node: TenantryNode, serverUrl = node.serverUrl) {
  const recorded = await node.catalog(`
    SELECT name, kind = 'template' OR id IN (SELECT database_id FROM routes) AS wanted FROM databases`);
  const wanted = recorded.filter((database) => database.wanted).map(({ name }) => name);
  const found = await query(
    serverUrl,
    `SELECT datname::text AS name FROM pg_database WHERE datname ~ '^td_' AND datname <> ALL($1)
     UNION ALL SELECT rolname FROM pg_roles
       WHERE rolname ~ '^td_' AND (left(rolname, 19) <> ALL($1) OR rolreplication OR rolsuper OR NOT rolcanlogin)
     UNION ALL SELECT slot_name FROM pg_replication_slots WHERE slot_type = 'logical'
     UNION ALL SELECT subname FROM pg_subscription`,
    [wanted],
  );
  return [...found, ...recorded.filter((database) => !database.wanted)].map(({ name }) => name);
}
