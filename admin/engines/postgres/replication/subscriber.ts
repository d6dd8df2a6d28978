/** The target's half of logical replication. */
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { loginRole } from '../../../../shared/engines/postgres/roles.js';
import { SQLSTATE } from '../../../../shared/engines/postgres/sqlstate.js';
import { codeOf } from '../../../../shared/errors.js';
import type { Services } from '../../../services.js';
import { dropSubscription, MOVE_OBJECT, UNCAPTURED } from '../databases/move-objects.js';
import { withDatabase } from '../servers/connections.js';
import { inspectServer } from '../servers/inspect.js';
import { flushLog, ownSettingsSql, type Side } from './sides.js';

const POLL_MS = 3;
const SLOW_POLL_MS = 100;
const POLL_SLOWLY_AFTER_MS = 1_000;
const START_PATIENCE_MS = 60_000;

/** Rows of a keyless table are found by comparing every column, but types such as json and point have no equality. */
const LEND_EQUALITY = `
  CREATE SCHEMA ${MOVE_OBJECT};
  DO $$ DECLARE type regtype; BEGIN
    IF NOT EXISTS (SELECT FROM pg_class WHERE relreplident = 'f') THEN RETURN; END IF;
    FOR type IN SELECT oid FROM pg_type WHERE typtype = 'b' AND typarray <> 0 AND typcategory NOT IN ('A', 'Z') LOOP
      BEGIN
        EXECUTE format('SELECT DISTINCT NULL::%s', type);
      EXCEPTION WHEN undefined_function THEN
        EXECUTE format($sql$
          CREATE FUNCTION ${MOVE_OBJECT}.same(%1$s, %1$s) RETURNS bool IMMUTABLE RETURN concat($1) = concat($2);
          CREATE OPERATOR ${MOVE_OBJECT}.= (FUNCTION = ${MOVE_OBJECT}.same, LEFTARG = %1$s, RIGHTARG = %1$s);
          CREATE OPERATOR CLASS ${MOVE_OBJECT}.ops_%2$s DEFAULT FOR TYPE %1$s USING hash AS OPERATOR 1 ${MOVE_OBJECT}.=
        $sql$, type, type::oid);
      END;
    END LOOP;
  END $$`;

/** A trigger that fires on replicas too would do its work twice. */
const REPLICA_TRIGGERS = `
  SELECT format('ALTER TABLE ONLY %s DISABLE TRIGGER %I', tgrelid::regclass, tgname) AS change,
    format('ALTER TABLE ONLY %s ENABLE %s TRIGGER %I', tgrelid::regclass,
      CASE tgenabled WHEN 'A' THEN 'ALWAYS' ELSE 'REPLICA' END, tgname) AS undo
  FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid WHERE tgenabled IN ('A', 'R') AND relkind = 'r' AND NOT tgisinternal`;

/**
 * The worker notes a position before it applies that message, and takes one message at a time. The source's view of
 * it would do too, but that waits for the target's disk.
 */
const PROGRESS = `
  SELECT subenabled AS enabled, pid IS NOT NULL AS running, received_lsn >= $1 AS arrived
  FROM pg_subscription s JOIN pg_database d ON d.oid = subdbid JOIN pg_stat_subscription ON subid = s.oid
  WHERE datname = current_database()`;

/** Finds out before the long copy, and leaves nothing. */
export async function requireSourceInReach({ superuser }: Side, sender: ServerLogin): Promise<void> {
  await superuser.query(`BEGIN; ${subscriptionSql(sender, 'slot_name = NONE')}; ROLLBACK`).catch((cause: unknown) => {
    if (codeOf(cause) !== SQLSTATE.connectionFailure) throw cause;
    const wayOut =
      "have the operator check that it can reach the source's registered address, and max_wal_senders there";
    throw new Error(`The target server cannot connect to the source; ${wayOut}.`, { cause });
  });
}

/** Starts applying the slot's changes, as the agent. Resolves to the SQL that readies the target for clients. */
export async function subscribe(target: Side, sender: ServerLogin, slot: string): Promise<string> {
  const { superuser } = target;
  const agent = loginRole(target.database.name, 'agent');
  const { rows } = await superuser.query<{ change: string; undo: string }>(REPLICA_TRIGGERS);
  await target.agent.query(rows.map(({ change }) => change).join(';'));
  await superuser.query(LEND_EQUALITY);
  const { major } = await inspectServer(superuser);
  await superuser.query(ownSettingsSql(agent, major));
  // From 16 on, changes would be applied as the table's owner, whom row-level security may bind.
  const newer = major >= 16 ? ', run_as_owner = true, password_required = false' : '';
  // Only a superuser can be given a subscription. No other session sees the agent as one: this is one transaction.
  await superuser.query(`
    ${subscriptionSql(sender, `slot_name = ${slot}, streaming = off, disable_on_error = true${newer}`)};
    ALTER ROLE ${agent} SUPERUSER;
    ALTER SUBSCRIPTION ${MOVE_OBJECT} OWNER TO ${agent};
    ALTER ROLE ${agent} NOSUPERUSER`);
  await superuser.query(`ALTER SUBSCRIPTION ${MOVE_OBJECT} ENABLE`);
  return rows.map(({ undo }) => undo).join(';');
}

/** Safe to repeat. */
export async function unsubscribe(services: Services, target: PlacedDatabase): Promise<void> {
  await dropSubscription(services, target);
  await withDatabase(services, target, 'superuser', (client) =>
    client.query(`${UNCAPTURED} DROP SCHEMA IF EXISTS ${MOVE_OBJECT} CASCADE`),
  );
}

/** Waits until the target has applied all that the source has committed so far. Resolves to how long that took. */
export async function catchUp(source: Side, target: Side, patienceMs: number): Promise<number> {
  const start = performance.now();
  const position = await flushLog(source);
  for (;;) {
    const { rows } = await target.superuser.query<{ enabled: boolean; running: boolean; arrived: boolean }>(PROGRESS, [
      position,
    ]);
    const [progress] = rows;
    const waited = performance.now() - start;
    if (!progress?.enabled) throw new Error("The target could not apply a change; its server's log says why.");
    if (progress.arrived) return waited;
    if (!progress.running && waited > START_PATIENCE_MS) {
      throw new Error('Replication is not running; check max_logical_replication_workers on the target server.');
    }
    if (waited > patienceMs) throw new Error('The target did not catch up with the source in time.');
    await sleep(waited > POLL_SLOWLY_AFTER_MS ? SLOW_POLL_MS : POLL_MS);
  }
}

function subscriptionSql(sender: ServerLogin, options: string): string {
  return `CREATE SUBSCRIPTION ${MOVE_OBJECT} CONNECTION ${pg.escapeLiteral(connectionText(sender))}
    PUBLICATION ${MOVE_OBJECT} WITH (enabled = false, create_slot = false, copy_data = false, ${options})`;
}

/** The target server has no copy of our authority's certificate, so it encrypts without verifying, bound by SCRAM. */
function connectionText({ address, user, password, database }: ServerLogin): string {
  const sslmode = address.sslmode === 'disable' ? 'disable' : 'require';
  const binding = address.sslmode.startsWith('verify') ? 'require' : 'prefer';
  const fields = { host: address.host, port: address.port, dbname: database, user, password, sslmode };
  return Object.entries({ ...fields, channel_binding: binding, connect_timeout: 10 })
    .map(([name, value]) => `${name}='${String(value).replace(/['\\]/g, '\\$&')}'`)
    .join(' ');
}
