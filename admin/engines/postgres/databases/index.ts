import type pg from 'pg';
import { PostgresError } from 'pg-error-enum';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { familyRole, loginRole } from '../../../../shared/engines/postgres/roles.js';
import { limitTempFilesSql } from '../../../../shared/engines/postgres/temp-file-limit.js';
import { codeOf } from '../../../../shared/errors.js';
import type { Content, Databases, Size } from '../../../engine/databases.js';
import type { Services } from '../../../services.js';
import { allowExtensions, queryServer, withDatabase, withServer } from '../servers/connections.js';
import { canCloneNow } from './clone.js';
import { drainClients, evictClients, fenceForGood, setFenced } from './fence.js';
import { dropSlot, dropSubscription, senderRole } from './move-objects.js';
import {
  admitLoginsSql,
  allowTempSql,
  createRolesSql,
  defaultPrivilegesSql,
  familyRoles,
  hardenSql,
  loginRoles,
  shareLargeObjectsSql,
} from './privileges.js';
import { reclaim } from './reclaim.js';
import { copySettings } from './settings.js';

/** Sizing a database walks its files, so one that was measured before is passed by unless it is in use or changed. */
const MEASURE = `
  SELECT name, pg_database_size(datid) AS bytes, xact_commit AS commits
  FROM jsonb_to_recordset($1) AS known (name name, commits bigint) LEFT JOIN pg_stat_database ON datname = name
  WHERE known.commits IS NULL OR numbackends > 0 OR xact_commit <> known.commits`;

export const databases: Databases = {
  create,
  drop,
  async list(services, server): Promise<string[]> {
    const ours = "SELECT datname AS name FROM pg_database WHERE datname ~ '^td_[0-9a-f]{16}$'";
    return (await queryServer<{ name: string }>(services, server, ours)).map(({ name }) => name);
  },
  async measure(services, server, known, patienceMs): Promise<Size[]> {
    const question = { text: MEASURE, values: [JSON.stringify(known)], query_timeout: patienceMs };
    return (await withServer(services, server, (client) => client.query<Size>(question))).rows;
  },
  async allowTempObjects(services, database, allowed): Promise<void> {
    await queryServer(services, database.server, allowTempSql(database, allowed));
  },
  reclaim,
  copySettings,
  canCloneNow,
  setFenced,
  drainClients,
  evictClients,
  fenceForGood,
};

async function create(services: Services, database: PlacedDatabase, content: Content): Promise<void> {
  const { server, name, family } = database;
  const source = typeof content === 'string' ? "template0 ENCODING 'UTF8'" : content.name;
  const roles = await createRolesSql(database, services.vault.decrypt(database.sealed_secret));
  const limits = server.kind === 'shared' ? limitTempFilesSql(services.config.tempLimitMb, name) : '';
  await withServer(services, server, async (client) => {
    await client.query(`CREATE DATABASE ${name} TEMPLATE ${source} ALLOW_CONNECTIONS false`);
    await client.query(`${lockFamilySql(family)} ${roles} ${limits} ${admitLoginsSql(database)}`);
  });
  // Their clients may create extensions. Other databases can wait until the owner's work begins.
  if (database.kind === 'workspace' || database.kind === 'branch') await allowExtensions(services, database);
  const inside = insideSql(database, content).filter(Boolean);
  if (inside.length === 0) return;
  await withDatabase(services, database, 'superuser', async (client) => {
    for (const text of inside) await client.query(text);
  });
}

function insideSql(database: PlacedDatabase, content: Content): string[] {
  const { family } = database;
  if (content === 'empty') return [hardenSql(database) + defaultPrivilegesSql(family)];
  if (content === 'for-restore') return [hardenSql(database)];
  if (content.kind === 'template') return [];
  // Large objects belong to the login that made them, which must remain free to be dropped.
  return [
    `REASSIGN OWNED BY ${loginRoles(content).join(', ')} TO ${familyRole(family, 'owner')}`,
    shareLargeObjectsSql(database),
  ];
}

async function drop(services: Services, database: PlacedDatabase): Promise<void> {
  const roles = [...loginRoles(database), senderRole(database), loginRole(database.name, 'command')];
  await dropSubscription(services, database);
  await dropSlot(services, database);
  await withServer(services, database.server, async (client) => {
    await client.query(`DROP DATABASE IF EXISTS ${database.name} WITH (FORCE)`);
    await client.query(`BEGIN; ${lockFamilySql(database.family)} DROP ROLE IF EXISTS ${roles.join(', ')}`);
    await dropFamilyIfUnused(client, database.family);
    await client.query('COMMIT');
  });
}

/** Every database of a family has an agent login in its owner role, and that is made under the same lock. */
async function dropFamilyIfUnused(client: pg.ClientBase, family: string): Promise<void> {
  const members =
    'SELECT FROM pg_auth_members WHERE roleid = to_regrole($1) AND pg_get_userbyid(member) <> current_user LIMIT 1';
  if ((await client.query(members, [familyRole(family, 'owner')])).rowCount) return;
  await client.query(`SAVEPOINT family; DROP ROLE IF EXISTS ${familyRoles(family).join(', ')}`).catch((error) => {
    if (codeOf(error) !== PostgresError.DEPENDENT_OBJECTS_STILL_EXIST) throw error;
    return client.query('ROLLBACK TO family');
  });
}

function lockFamilySql(family: string): string {
  return `SELECT pg_advisory_xact_lock(hashtext('${family}'));`;
}
