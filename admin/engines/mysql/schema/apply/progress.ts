/** DDL cannot share a transaction with its record. So the record says, before each statement, how to tell if that has run. */

import type { Connection } from 'mysql2/promise';
import type { SchemaObject } from '../../../../../shared/catalog/tables/blueprints.js';
import { literalOf } from '../../../../../shared/engines/mysql/capture/parameters.js';
import { PROGRESS_TABLE } from '../../../../../shared/engines/mysql/own-table.js';
import type { Progress } from '../../../../engine/schema.js';
import { rows } from '../../servers/connections.js';
import { fingerprint } from '../shape/shape.js';

const FORMAT = 1;

/** The next step may have run. It has if the objects that it names have another fingerprint now. */
export interface Doubt {
  objects: SchemaObject[];
  fingerprint: string;
}

export interface ProgressRecord extends Progress {
  /** How far it has come on a way back, which is known by a hash of its steps. */
  back?: { id: string; stepsDone: number };
  doubt?: Doubt;
  /** Commits with the rows that an import loads, and so tells a later run that they are its own. */
  loadId?: string;
}

export async function createRecord(connection: Connection, version: number): Promise<void> {
  await connection.query(`CREATE TABLE IF NOT EXISTS ${PROGRESS_TABLE} (
    id tinyint PRIMARY KEY, progress text CHARACTER SET utf8mb4 COLLATE utf8mb4_bin NOT NULL) ENGINE = InnoDB`);
  const record = encode({ version, stepsDone: 0 });
  await connection.query(`INSERT IGNORE INTO ${PROGRESS_TABLE} (id, progress) VALUES (1, ${record})`);
}

export async function writeRecord(connection: Connection, record: ProgressRecord): Promise<void> {
  await connection.query(`UPDATE ${PROGRESS_TABLE} SET progress = ${encode(record)}`);
}

export async function readRecord(connection: Connection): Promise<ProgressRecord> {
  const [row] = await rows<{ progress: string }>(connection, `SELECT progress FROM ${PROGRESS_TABLE}`);
  const { format, ...record } = JSON.parse(row?.progress ?? '{}');
  if (format > FORMAT) throw new Error("A newer Tenantry wrote this database's version record; upgrade.");
  if (!format) throw new Error('The database has lost its version record; roll it back to a backup.');
  return record;
}

export function progressOf({ version, stepsDone, partOf }: ProgressRecord): Progress {
  return stepsDone > 0 ? { version, stepsDone, partOf } : { version, stepsDone };
}

/** Not by the database's name, which a rollback or a move may give to another. */
export function schemaLock(databaseId: string): string {
  return `'tenantry schema ${databaseId}'`;
}

/** The server finishes a statement whose client has died, and that session keeps the lock until then. */
export async function tryLock(connection: Connection, databaseId: string): Promise<boolean> {
  const [row] = await rows<{ locked: number }>(connection, `SELECT GET_LOCK(${schemaLock(databaseId)}, 0) AS locked`);
  return row?.locked === 1;
}

/** Under the schema lock. */
export async function settleRecord(connection: Connection, database: string): Promise<ProgressRecord> {
  const { doubt, ...record } = await readRecord(connection);
  if (!doubt) return record;
  if ((await fingerprint(connection, database, doubt.objects)) !== doubt.fingerprint)
    (record.back ?? record).stepsDone++;
  await writeRecord(connection, record);
  return record;
}

/** In hex, so that a step's settings do not change it. */
function encode(record: ProgressRecord): string {
  return literalOf(Buffer.from(JSON.stringify({ format: FORMAT, ...record })));
}
