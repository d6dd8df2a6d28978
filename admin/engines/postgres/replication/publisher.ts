/** The source's half of logical replication. */

import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import { PostgresError } from 'pg-error-enum';
import { primaryOf } from '../../../../shared/catalog/primaries.js';
import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import type { Move } from '../../../../shared/catalog/tables/tenants.js';
import { codeOf } from '../../../../shared/errors.js';
import { makeVerifier } from '../../../../shared/secrets/scram.js';
import { randomHex } from '../../../../shared/secrets/tokens.js';
import { PermanentFailure } from '../../../jobs/job.js';
import { superuserLogin } from '../../../servers/store.js';
import type { Services } from '../../../services.js';
import { stayedOpen } from '../../../tenants/moves/cutover.js';
import { dropSlot, MOVE_OBJECT, senderRole, UNCAPTURED } from '../databases/move-objects.js';
import { connect, withDatabase } from '../servers/connections.js';
import { inspectServer } from '../servers/inspect.js';
import { ofKind, type Relation } from './inventory.js';
import { ownSettingsSql, type Side } from './sides.js';

/** Clients queue behind a statement that waits for a table's lock, so it waits briefly and comes back. */
const FIRST_LOCK_WAIT_MS = 50;
const LONGEST_LOCK_WAIT_MS = 800;
const PEACE_PER_WAIT = 4;

/** Resolves to the statements that give keyless tables their replica identity back. */
export async function publish(services: Services, move: Move, source: Side, relations: Relation[]): Promise<string[]> {
  const tables = ofKind(relations, 'replicated');
  // A published table without a key refuses updates, unless the whole row identifies it.
  const keyless = tables.filter((table) => table.keyless);
  const reverts = keyless.map((table) => identitySql(table, table.keyless));
  const record = (statements: string[]): Promise<unknown> =>
    services.catalog.updateTable('moves').set({ reverts: statements }).where('id', '=', move.id).execute();
  await record(reverts);
  for (const [index, table] of keyless.entries()) {
    await alterWithLockRetry(services, source.superuser, identitySql(table, 'FULL')).catch(async (error: unknown) => {
      // Undoing what was never done would wait for the same lock.
      if (error instanceof PermanentFailure) await record(reverts.slice(0, index));
      throw error;
    });
  }
  const list = tables.map(({ name }) => `ONLY ${name}`).join(', ');
  await source.superuser.query(`CREATE PUBLICATION ${MOVE_OBJECT} ${list && `FOR TABLE ${list}`}`);
  return reverts;
}

/** Leaves the source as it was before the move. Safe to repeat. */
export async function unpublish(services: Services, move: Move, source: PlacedDatabase): Promise<void> {
  const sender = senderRole(source);
  await withDatabase(services, source, 'superuser', async (client) => {
    // The role goes first, so that the target cannot come back for the slot.
    await client.query(`${UNCAPTURED} DO $$ BEGIN IF to_regrole('${sender}') IS NOT NULL THEN
      REVOKE ALL ON DATABASE ${source.name} FROM ${sender}; DROP ROLE ${sender}; END IF; END $$`);
    await dropSlot(services, source);
    await client.query(`DROP PUBLICATION IF EXISTS ${MOVE_OBJECT}`);
    for (const statement of move.reverts) await alterWithLockRetry(services, client, statement);
  });
}

/** A login for the target, which would otherwise have to store the superuser's password. */
export async function createSender({ database, superuser }: Side): Promise<ServerLogin> {
  const [user, password] = [senderRole(database), randomHex(32)];
  await superuser.query(`
    CREATE ROLE ${user} LOGIN REPLICATION PASSWORD '${await makeVerifier(password, randomBytes(16))}';
    ${ownSettingsSql(user, (await inspectServer(superuser)).major)}
    GRANT CONNECT ON DATABASE ${database.name} TO ${user}`);
  return { address: primaryOf(database.server.address), user, password, database: database.name };
}

/** Creates the slot, and lends the snapshot that shows exactly what came before the slot's first change. */
export async function withSlotSnapshot<Result>(
  services: Services,
  source: PlacedDatabase,
  slot: string,
  work: (snapshot: string) => Promise<Result>,
): Promise<Result> {
  const config = { options: `-c lock_timeout=${services.config.movePatienceMs}`, replication: 'database' };
  const client = await connect(services, superuserLogin(services, source.server, source.name), config);
  try {
    const { rows } = await client
      .query(`CREATE_REPLICATION_SLOT ${slot} LOGICAL pgoutput (SNAPSHOT 'export')`)
      .catch((error: unknown) => {
        throw codeOf(error) === PostgresError.LOCK_NOT_AVAILABLE ? stayedOpen(services, 'source server') : error;
      });
    return await work(rows[0].snapshot_name);
  } finally {
    await client.end();
  }
}

function identitySql({ name }: Relation, identity: string | null): string {
  return `ALTER TABLE IF EXISTS ONLY ${name} REPLICA IDENTITY ${identity}`;
}

async function alterWithLockRetry(services: Services, client: pg.Client, statement: string): Promise<void> {
  const deadline = performance.now() + services.config.movePatienceMs;
  for (let waitMs = FIRST_LOCK_WAIT_MS; ; waitMs = Math.min(waitMs * 2, LONGEST_LOCK_WAIT_MS)) {
    try {
      await client.query(`SET LOCAL lock_timeout = ${waitMs}; ${statement}`);
      return;
    } catch (error) {
      if (codeOf(error) !== PostgresError.LOCK_NOT_AVAILABLE) throw error;
      if (performance.now() > deadline) throw stayedOpen(services, 'database');
      await sleep(waitMs * PEACE_PER_WAIT, undefined, { signal: services.signal });
    }
  }
}
