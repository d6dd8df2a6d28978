import type { Connection } from 'mysql2/promise';
import type { PlacedDatabase, Server } from '../../../../shared/catalog/tables/core.js';
import { account, LOGINS, loginName, loginPassword } from '../../../../shared/engines/mysql/roles.js';
import type { Content } from '../../../engine/databases.js';
import { EngineError } from '../../../engine/errors.js';
import { nameTaken } from '../../../servers/databases.js';
import { journalName, markFor } from '../../../servers/public-names.js';
import type { Services } from '../../../services.js';
import { errnoOf } from '../errors.js';
import { quoteName } from '../quote.js';
import { endSessions, queryServer, rows, withServer } from '../servers/connections.js';
import { ID_KEEPER, presentAmong } from '../servers/probe.js';
import { grantTarget, rightsOf } from './grants.js';

const DATABASE_EXISTS = 1007;
const ACCOUNT_EXISTS = 1396;
const PATIENCE_SECONDS = 10;

const accountsOf = (name: string): string => LOGINS.map((login) => account(name, login)).join(', ');

export async function create(services: Services, database: PlacedDatabase, content: Content): Promise<void> {
  if (typeof content !== 'string') throw new Error('MySQL cannot clone a database.');
  const { name, server } = database;
  const secret = services.vault.decrypt(database.sealed_secret);
  const logins = LOGINS.map(
    (login) => `${account(name, login)} IDENTIFIED WITH caching_sha2_password BY '${loginPassword(secret, login)}'`,
  );
  await holdingName(services, database, async (connection) => {
    const target = await grantTarget(connection, name);
    if ((await presentAmong(connection, [name])).length > 0) throw nameTaken(name);
    try {
      // A session could otherwise change its own account's password.
      await connection.query(
        `CREATE USER ${logins.join(', ')} PASSWORD EXPIRE NEVER PASSWORD REQUIRE CURRENT COMMENT '${markFor(services, database)}'`,
      );
      await connection.query(`CREATE DATABASE ${quoteName(name)} CHARACTER SET utf8mb4 COLLATE utf8mb4_0900_ai_ci`);
    } catch (error) {
      const errno = errnoOf(error);
      if (errno === DATABASE_EXISTS) await connection.query(`DROP USER ${accountsOf(name)}`);
      throw errno === DATABASE_EXISTS || errno === ACCOUNT_EXISTS ? nameTaken(name) : error;
    }
    for (const login of LOGINS)
      await connection.query(`GRANT ${rightsOf(database)[login]} ON ${target} TO ${account(name, login)}`);
    if (server.system_id) {
      await connection.query(
        `CREATE USER IF NOT EXISTS ${ID_KEEPER} IDENTIFIED BY RANDOM PASSWORD ACCOUNT LOCK COMMENT ?`,
        [server.system_id],
      );
    }
  });
}

export function drop(services: Services, database: PlacedDatabase): Promise<void> {
  const { name } = database;
  return holdingName(services, database, async (connection) => {
    if ((await markOn(connection, name)) !== markFor(services, database)) return;
    await closeToAll(connection, name);
    await endSessions(connection, "DB = ? AND USER <> 'system user'", [name]);
    if ((await presentAmong(connection, [name])).length > 0) {
      // Someone else's session may hold one of its tables, and must not hold one of our few connections for long.
      await connection.query(`SET lock_wait_timeout = ${PATIENCE_SECONDS}`);
      await connection.query(`ALTER DATABASE ${quoteName(name)} READ ONLY = 0`);
      await connection.query(`DROP DATABASE ${quoteName(name)}`);
      await connection.query('SET lock_wait_timeout = DEFAULT');
    }
    await connection.query(`DROP DATABASE IF EXISTS ${journalName(name)}`);
    await connection.query(`DROP USER IF EXISTS ${accountsOf(name)}`);
  });
}

/** Two nodes may drop one database at once, and the slower must not find its successor under that name. */
function holdingName(
  services: Services,
  { name, server }: PlacedDatabase,
  work: (connection: Connection) => Promise<void>,
): Promise<void> {
  const lock = `tenantry name ${loginName(name, 'owner')}`;
  return withServer(services, server, async (connection) => {
    const [taken] = await rows<{ held: number }>(connection, 'SELECT GET_LOCK(?, ?) AS held', [lock, PATIENCE_SECONDS]);
    if (!taken?.held) throw new EngineError('busy', `Database ${name} is being made or dropped.`);
    await work(connection);
    await connection.query('DO RELEASE_LOCK(?)', [lock]);
  });
}

export async function list(services: Services, server: Server): Promise<string[]> {
  const read = async (text: string): Promise<string[]> =>
    (await queryServer<{ name: string }>(services, server, text)).map(({ name }) => name);
  const logins = new Set(await read('SELECT User AS name FROM mysql.user'));
  const names = await read('SELECT SCHEMA_NAME AS name FROM information_schema.SCHEMATA');
  return names.filter((name) => logins.has(loginName(name, 'owner')));
}

/** Undefined unless some installation made a database of this name. */
export async function markOn(connection: Connection, name: string): Promise<string | undefined> {
  const comment = "SELECT User_attributes->>'$.metadata.comment' AS mark FROM mysql.user WHERE Host = '%' AND User = ?";
  return (await rows<{ mark: string }>(connection, comment, [loginName(name, 'owner')]))[0]?.mark;
}

export async function closeToAll(connection: Connection, name: string): Promise<void> {
  await connection.query(`ALTER USER IF EXISTS ${accountsOf(name)} ACCOUNT LOCK`);
  await endSessions(connection, 'USER IN (?)', [LOGINS.map((login) => loginName(name, login))]);
}
