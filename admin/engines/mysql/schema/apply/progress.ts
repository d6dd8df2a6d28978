import type { Connection } from 'mysql2/promise';
import { literalOf } from '../../../../../shared/engines/mysql/capture/parameters.js';
import { PROGRESS_TABLE } from '../../../../../shared/engines/mysql/own-table.js';
import type { StepRunner } from '../../../../blueprints/stepwise/engine.js';
import { rows } from '../../servers/connections.js';

export function recordIn(connection: Connection): StepRunner['record'] {
  /** In hex, so that a step's settings do not change it. */
  const encode = (text: string): string => literalOf(Buffer.from(text));
  return {
    async create(text) {
      await connection.query(`CREATE TABLE IF NOT EXISTS ${PROGRESS_TABLE} (
        id tinyint PRIMARY KEY, progress text CHARACTER SET utf8mb4 COLLATE utf8mb4_bin NOT NULL) ENGINE = InnoDB`);
      await connection.query(`INSERT IGNORE INTO ${PROGRESS_TABLE} (id, progress) VALUES (1, ${encode(text)})`);
    },
    read: async () =>
      (await rows<{ progress: string }>(connection, `SELECT progress FROM ${PROGRESS_TABLE}`))[0]?.progress,
    async write(text) {
      await connection.query(`UPDATE ${PROGRESS_TABLE} SET progress = ${encode(text)}`);
    },
    async drop() {
      await connection.query(`DROP TABLE IF EXISTS ${PROGRESS_TABLE}`);
    },
  };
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
