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
      await guardRecord(connection);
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

/** A grant on a database cannot leave one table out. USER() is the client's login, inside any routine too. */
async function guardRecord(connection: Connection): Promise<void> {
  for (const write of ['insert', 'update', 'delete']) {
    await connection.query(`DROP TRIGGER IF EXISTS ${PROGRESS_TABLE}_${write}`);
    await connection.query(`CREATE TRIGGER ${PROGRESS_TABLE}_${write} BEFORE ${write} ON ${PROGRESS_TABLE} FOR EACH ROW
      IF USER() REGEXP '^td_[0-9a-f]+_(read|write)@' THEN
        SIGNAL SQLSTATE '42000' SET MYSQL_ERRNO = 1142, MESSAGE_TEXT = 'Only Tenantry writes to this table';
      END IF`);
  }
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
