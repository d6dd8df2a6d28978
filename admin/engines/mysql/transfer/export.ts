/** A database as a script for the mysql program. All text is raw. */
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { PROGRESS_TABLE } from '../../../../shared/engines/mysql/own-table.js';
import { dialectOf } from '../../../../shared/engines/mysql/sql/dialect.js';
import { withRightsOf } from '../../../../shared/engines/mysql/sql/programs.js';
import type { Services } from '../../../services.js';
import { type StoredProgram, withCounter } from '../dumps/definitions.js';
import type { Contents } from '../dumps/format.js';
import { takeSnapshot } from '../dumps/snapshot.js';
import { throwAsEngineError } from '../errors.js';
import { inOrderOfUse } from '../imports/schema/live.js';
import { quoteName, quoteText } from '../quote.js';
import { loginOf } from '../servers/connections.js';

/** The first and the last line are those by which mysqldump's files are known to be whole. */
export const EXPORT_HEADING = '-- MySQL dump, by Tenantry';
const OPENING = `${EXPORT_HEADING}
SET NAMES utf8mb4, time_zone = '+00:00', foreign_key_checks = 0, sql_mode = 'NO_AUTO_VALUE_ON_ZERO,ALLOW_INVALID_DATES';
`;
const CLOSING = 'DELIMITER ;\n-- Dump completed\n';
/** The mysql program would change or refuse these bytes. */
const ESCAPES: Record<string, string> = { '\0': '\\0', '\n': '\\n', '\r': '\\r' };

export async function* exportScript(services: Services, database: PlacedDatabase): AsyncGenerator<Buffer> {
  const { snapshot, contents } = await takeSnapshot(services, loginOf(services, database, 'superuser')).catch(
    throwAsEngineError,
  );
  try {
    for await (const text of textsOf(contents)) yield Buffer.from(text, 'latin1');
  } catch (error) {
    throwAsEngineError(error);
  } finally {
    await snapshot.close();
  }
}

async function* textsOf({ header, statements }: Contents): AsyncGenerator<string> {
  const isUsers = ({ name }: { name: string }): boolean => !name.startsWith(PROGRESS_TABLE);
  const counters = new Map(header.counters);
  yield `${OPENING}ALTER DATABASE COLLATE ${header.collation};\n`;
  for (const table of header.tables.filter(isUsers)) yield `${withCounter(table, counters.get(table.name))};\n`;
  yield 'SET NAMES binary;\n';
  for await (const statement of statements) {
    if (statement.startsWith(`INSERT INTO ${quoteName(PROGRESS_TABLE)} `)) continue;
    yield `${statement.replace(/[\0\n\r]/g, (byte) => ESCAPES[byte] as string)};\n`;
  }
  yield 'DELIMITER ;;\n';
  for (const program of inOrderOfUse(header.programs.filter(isUsers), ({ kind, sql }) =>
    kind === 'VIEW' ? sql.join('``') : '',
  ))
    yield scriptOf(program);
  yield CLOSING;
}

function scriptOf({ kind, sql, sqlMode, charset, collation }: StoredProgram): string {
  // Each later piece began with the database's name.
  const text = Buffer.from(sql.map((piece, at) => (at > 0 ? piece.slice(1) : piece)).join(''), 'latin1');
  // A routine that does not say so would lose its definer's rights when it is loaded again.
  const explicit =
    kind === 'VIEW' ? text : withRightsOf('DEFINER', text, dialectOf(sqlMode, undefined, charset), `CREATE ${kind}`);
  const settings = `sql_mode = ${quoteText(sqlMode)}, character_set_client = ${quoteText(charset)}, collation_connection = ${quoteText(collation)}`;
  return `SET ${settings};;\n${explicit.toString('latin1')}\n;;\n`;
}
