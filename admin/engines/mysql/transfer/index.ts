import { PROGRESS_TABLE_IN_HEX } from '../../../../shared/engines/mysql/own-table.js';
import type { Transfer } from '../../../engine/transfer.js';
import type { SourceLogin } from '../../../imports/source-login.js';
import type { Services } from '../../../services.js';
import { withEngineErrors } from '../errors.js';
import { sourceLogin } from '../imports/source/login.js';
import { withSourceDatabase } from '../imports/source/source.js';
import { readTables } from '../imports/source/structure.js';
import { rows, withDatabase } from '../servers/connections.js';
import { exportScript } from './export.js';
import { load } from './load.js';

const DATABASES = `SELECT SCHEMA_NAME AS name FROM information_schema.SCHEMATA
  WHERE SCHEMA_NAME NOT IN ('mysql', 'sys', 'information_schema', 'performance_schema')`;
const COLUMNS = `SELECT CONCAT_WS(' ', TABLE_NAME, COLUMN_NAME, CONVERT(COLUMN_TYPE USING utf8mb3), IS_NULLABLE) AS name
  FROM information_schema.COLUMNS WHERE TABLE_SCHEMA = DATABASE() AND TABLE_NAME <> ${PROGRESS_TABLE_IN_HEX} ORDER BY 1`;

export const transfer: Transfer<SourceLogin> = withEngineErrors<Transfer<SourceLogin>>({
  login: sourceLogin,
  fileExtension: 'sql',
  export: exportScript,
  load,
  countRows: (services, database) =>
    withDatabase(services, database, 'superuser', async (connection) => {
      const counts = new Map<string, number>();
      for (const { name, sql } of await readTables((text) => rows(connection, text))) {
        const [found] = await rows<{ count: number }>(connection, `SELECT COUNT(*) AS count FROM ${sql}`);
        counts.set(name, Number(found?.count));
      }
      return counts;
    }),
  listDatabases: (services, login) => readNames(services, { ...login, database: 'information_schema' }, DATABASES),
  outline: async (services, { login }) => (await readNames(services, login, COLUMNS)).join(),
});

function readNames(services: Services, login: SourceLogin, query: string): Promise<string[]> {
  return withSourceDatabase(services, login, async (source) =>
    (await source.query<{ name: string }>(query)).map(({ name }) => name),
  );
}
