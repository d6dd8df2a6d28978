import { CompiledQuery } from 'kysely';
import type { Connection, ResultSetHeader } from 'mysql2/promise';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { Recorder } from '../../../../shared/engines/mysql/capture/recorder.js';
import type { Services } from '../../../services.js';
import { errnoOf, isUnreachable } from '../errors.js';

const IN_TRANSACTION = 1;

export interface ConnectionRecorder {
  /** `send` runs just that one statement on the connection. */
  run<Result extends [unknown, unknown]>(statement: string | Buffer, send: () => Promise<Result>): Promise<Result>;
  /** Before the connection is ended. */
  close(): Promise<void>;
}

/** For a user's statements that this node sends to a workspace in tenant mode itself. */
export function recorderFor(
  { catalog }: Services,
  database: PlacedDatabase,
  connection: Connection,
): ConnectionRecorder {
  const isOpen = ({ serverStatus }: ResultSetHeader): boolean => (serverStatus & IN_TRANSACTION) !== 0;
  // The driver gives no status with rows.
  const inTransaction = async (): Promise<boolean> => isOpen((await connection.query<ResultSetHeader>('DO 0'))[0]);
  const recorder = new Recorder({
    catalog: { query: (text, values) => catalog.executeQuery(CompiledQuery.raw(text, values)) },
    workspaceId: database.owner_id,
    database: database.name,
    async ask(sql) {
      const [found] = await connection.query({ sql, rowsAsArray: true, typeCast: (field) => field.string() });
      return { row: (found as (string | null)[][])[0] ?? [], inTransaction: await inTransaction() };
    },
  });
  return {
    async run(statement, send) {
      await recorder.before(statement);
      const result = await send().catch(async (error: unknown) => {
        const errno = errnoOf(error);
        if (errno && !isUnreachable(error)) await recorder.after({ errno, inTransaction: false });
        throw error;
      });
      const header = result[0] as ResultSetHeader;
      await recorder.after(
        Array.isArray(header)
          ? { returnedRows: true, inTransaction: await inTransaction() }
          : { insertId: header.insertId, inTransaction: isOpen(header) },
      );
      return result;
    },
    close: () => recorder.close(),
  };
}
