/** The truth about a database's version lies inside it, and changes in the transaction that changes its schema. */

import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import { familyRole } from '../../../../../shared/engines/postgres/roles.js';
import { SCHEMA_LOCK, SCHEMA_TRUSTED_MS } from '../../../../../shared/engines/postgres/schema-lock.js';
import type { Progress } from '../../../../engine/schema.js';

const FORMAT = 1;

/** Clients read it, or their pg_dump would fail. */
export function createRecordSql(family: string): string {
  return `CREATE SCHEMA _tenantry;
    ${recordTableSql(0)}
    REVOKE ALL ON _tenantry.version FROM ${familyRole(family, 'write')};`;
}

export function recordTableSql(version: number): string {
  return `CREATE TABLE _tenantry.version (format int PRIMARY KEY, version int NOT NULL, steps_done int NOT NULL);
    INSERT INTO _tenantry.version VALUES (${FORMAT}, ${version}, 0);`;
}

export function recordSql({ version, stepsDone, partOf = version + 1 }: Progress): string {
  const update = `UPDATE _tenantry.version SET version = ${version}, steps_done = ${stepsDone}`;
  if (partOf === version + 1) return `${update};`;
  return `ALTER TABLE _tenantry.version ADD IF NOT EXISTS part_of int; ${update}, part_of = ${partOf};`;
}

/** `part_of` is there only where it was once needed, and may be left from an earlier version. */
const READ_RECORD = 'SELECT * FROM _tenantry.version';

export async function readProgress(client: pg.Client): Promise<Progress> {
  return progressOf(await client.query(READ_RECORD));
}

/**
 * Makes `client` the only session that changes the schema, until it ends; undefined while another is.
 * It never waits, because a waiting statement would deadlock with the holder's concurrent index build.
 */
export async function tryLockSchema(client: pg.Client): Promise<Progress | undefined> {
  const results = await client.query(`SELECT pg_try_advisory_lock(${SCHEMA_LOCK}) AS locked; ${READ_RECORD}`);
  const [lock, record] = results as unknown as [pg.QueryResult, pg.QueryResult];
  return lock.rows[0].locked ? progressOf(record) : undefined;
}

/** For the lock's holder. Only a backend that has just been at work can have told a proxy that the lock was free. */
export async function outwaitProxies(client: pg.Client): Promise<void> {
  // The view below is costly for a new backend, and most tenants are idle.
  const { rows } = await client.query(`SELECT pg_catalog.pg_stat_get_db_numbackends(oid) AS backends
    FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database()`);
  if (rows[0].backends <= 1) return;
  const { rowCount } = await client.query(`SELECT FROM pg_catalog.pg_stat_activity
    WHERE datname = pg_catalog.current_database() AND pid <> pg_catalog.pg_backend_pid() AND usesysid IS NOT NULL
      AND coalesce(state_change > pg_catalog.now() - interval '${SCHEMA_TRUSTED_MS} ms', true) LIMIT 1`);
  if (rowCount) await sleep(SCHEMA_TRUSTED_MS);
}

function progressOf({ rows: [record] }: pg.QueryResult): Progress {
  if (record?.format !== FORMAT) throw new Error('Its version record is missing, or was written by a newer Tenantry.');
  const { version, steps_done: stepsDone, part_of } = record;
  return { version, stepsDone, partOf: stepsDone > 0 ? Math.max(version + 1, part_of ?? 0) : undefined };
}
