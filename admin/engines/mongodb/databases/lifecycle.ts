import type { Db } from 'mongodb';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { LOGINS, type Login, loginName, loginPassword } from '../../../../shared/engines/mongodb/roles.js';
import type { Content } from '../../../engine/databases.js';
import { withCatalogLocks } from '../../../servers/catalog-locks.js';
import { nameTaken } from '../../../servers/databases.js';
import { journalName, markFor } from '../../../servers/public-names.js';
import type { Services } from '../../../services.js';
import { errnoOf, ignoring } from '../errors.js';
import { withServer } from '../servers/connections.js';
import { readMarks } from '../servers/probe.js';
import { closeTo } from './fence.js';
import { bucketsRoles, createBucketsRoles, createRole, rolesOf, setRole } from './rights.js';

const ROLE_NOT_FOUND = 31;
const USER_EXISTS = 51003;
/** In `admin`, by a database's name, how far an exchange of its contents has come. */
export const EXCHANGES = 'tenantry_exchanges';

/** The database itself appears with its first collection. */
export async function create(services: Services, database: PlacedDatabase, content: Content): Promise<void> {
  if (typeof content !== 'string') throw new Error('MongoDB cannot clone a database.');
  const { name, server } = database;
  const secret = services.vault.decrypt(database.sealed_secret);
  const user = (login: Login): object => ({
    createUser: loginName(login),
    pwd: loginPassword(secret, login),
    mechanisms: ['SCRAM-SHA-256'],
  });
  await withServer(services, server, async (client) => {
    const db = client.db(name);
    if ((await withCollections(client.db('admin'), [name])).length > 0) throw nameTaken(name);
    await db
      .command({ ...user('owner'), roles: [], customData: { mark: markFor(services, database) } })
      .catch((error: unknown) => Promise.reject(errnoOf(error) === USER_EXISTS ? nameTaken(name) : error));
    for (const command of createBucketsRoles(name)) await client.db('admin').command(command);
    for (const login of LOGINS) {
      await db.command(createRole(name, login));
      await db.command(
        login === 'owner' ? setRole(name, login, true) : { ...user(login), roles: rolesOf(name, login) },
      );
    }
  });
}

export function drop(services: Services, database: PlacedDatabase): Promise<void> {
  const { name, server } = database;
  return withCatalogLocks(services, async (locks) => {
    // Two nodes may drop one database at once, and the slower must not find its successor under that name.
    await locks.take(`drop ${name} on ${server.id}`);
    await withServer(services, server, async (client) => {
      if ((await readMarks(client.db('admin'), [name])).get(name) !== markFor(services, database)) return;
      await closeTo(client, name, LOGINS);
      for (const doomed of [name, journalName(name)]) await client.db(doomed).dropDatabase();
      for (const dropRole of bucketsRoles(name))
        await client.db('admin').command({ dropRole }).catch(ignoring(ROLE_NOT_FOUND));
      await client.db('admin').collection<{ _id: string }>(EXCHANGES).deleteOne({ _id: name });
      await client.db(name).command({ dropAllRolesFromDatabase: 1 });
      await client.db(name).command({ dropAllUsersFromDatabase: 1 });
    });
  });
}

/** Those of the names that have a collection, whoever made it. */
export async function withCollections(admin: Db, names: string[]): Promise<string[]> {
  const { databases } = await admin.command({ listDatabases: 1, nameOnly: true, filter: { name: { $in: names } } });
  return databases.map(({ name }: { name: string }) => name);
}
