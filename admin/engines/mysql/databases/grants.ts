/** What each login may do. Every right is on its own database alone, and none may be passed on. */
import type { Connection } from 'mysql2/promise';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { account, type Login } from '../../../../shared/engines/mysql/roles.js';
import { ApiError } from '../../../../shared/errors.js';
import type { Services } from '../../../services.js';
import { errnoOf } from '../errors.js';
import { quoteName } from '../quote.js';
import { rows, withServer } from '../servers/connections.js';

const LONGEST_PATTERN = 64;
const NO_SUCH_GRANT = 1141;

const TEMPORARY = 'CREATE TEMPORARY TABLES';
const READ = 'SELECT, SHOW VIEW, EXECUTE';
/** Without DROP, which TRUNCATE needs too: the proxy has the owner run that. */
const WRITE = `${READ}, INSERT, UPDATE, DELETE, LOCK TABLES`;
export const OWNER = `${WRITE}, ${TEMPORARY}, CREATE, ALTER, DROP, INDEX, REFERENCES, CREATE VIEW, TRIGGER, CREATE ROUTINE, ALTER ROUTINE`;

export function rightsOf({ kind }: PlacedDatabase): Record<Login, string> {
  return {
    read: READ,
    write: kind === 'workspace' || kind === 'branch' ? `${WRITE}, ${TEMPORARY}` : WRITE,
    owner: OWNER,
  };
}

/** The database, as a grant names it. `_` is a wildcard there, unless the server has partial revokes. */
export async function grantTarget(connection: Connection, name: string): Promise<string> {
  const [server] = await rows<{ literal: number }>(connection, 'SELECT @@partial_revokes AS literal');
  const pattern = server?.literal ? name : name.replace(/[_%\\]/g, '\\$&');
  if (pattern.length <= LONGEST_PATTERN) return `${quoteName(pattern)}.*`;
  throw new ApiError(
    'bad_request',
    `"${name}" is too long for a grant on its MySQL server, where each _ counts twice towards ${LONGEST_PATTERN} characters; choose a shorter name.`,
    { reason: 'name_too_long', limit: LONGEST_PATTERN },
  );
}

export function allowTempObjects(services: Services, database: PlacedDatabase, allowed: boolean): Promise<void> {
  return withServer(services, database.server, async (connection) => {
    const right = `${TEMPORARY} ON ${await grantTarget(connection, database.name)}`;
    const writer = account(database.name, 'write');
    await connection
      .query(allowed ? `GRANT ${right} TO ${writer}` : `REVOKE ${right} FROM ${writer}`)
      .catch((error: unknown) => {
        if (errnoOf(error) !== NO_SUCH_GRANT) throw error;
      });
  });
}
