import type { Transfer } from '../../../engine/transfer.js';
import { RawSession } from '../dumps/raw-session.js';
import { takeSnapshot } from '../dumps/snapshot.js';
import { withEngineErrors } from '../errors.js';
import { type MongoSource, sourceLogin } from '../imports/login.js';
import { throwUnreadable, withSourceDatabase, withSourceServer } from '../imports/source.js';
import { print } from '../language/script.js';
import { commandsFor, listCollections, readCollections } from '../schema/shape.js';
import { loginOf, withDatabase } from '../servers/connections.js';
import { SERVERS_OWN, writeArchive } from './archive.js';
import { load } from './load.js';

export const transfer = withEngineErrors<Transfer<MongoSource>>({
  login: sourceLogin,
  fileExtension: 'archive',

  async *export(services, database) {
    const session = await RawSession.open(services, loginOf(services, database, 'superuser'));
    try {
      const version = (await session.run('admin', { buildInfo: 1 })).get('version')?.string ?? '';
      yield* writeArchive(await takeSnapshot(session, database.name), version);
    } finally {
      session.close();
    }
  },

  load,

  countRows: (services, database) =>
    withDatabase(services, database, 'owner', async (db) => {
      const counts = new Map<string, number>();
      for (const { name, type } of await listCollections(db)) {
        if (type !== 'view') counts.set(name, await db.collection(name).countDocuments());
      }
      return counts;
    }),

  listDatabases: (services, login) =>
    withSourceServer(services, login, async (client) => {
      const { databases } = await client.db('admin').admin().listDatabases({ nameOnly: true }).catch(throwUnreadable);
      return databases.flatMap(({ name }) => (SERVERS_OWN.test(name) ? [] : name));
    }),

  outline: (services, { login }) =>
    withSourceDatabase(services, login, async ({ db }) =>
      print({ commands: (await readCollections(db).catch(throwUnreadable)).flatMap(commandsFor) }, false),
    ),
});
