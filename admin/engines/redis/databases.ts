import { setTimeout as sleep } from 'node:timers/promises';
import type { PlacedDatabase } from '../../../shared/catalog/tables/core.js';
import { keeperKey } from '../../../shared/engines/redis/reach.js';
import type { Databases } from '../../engine/databases.js';
import { SOLE_NAME, serverTaken } from '../../servers/sole.js';
import type { Services } from '../../services.js';
import { type Client, withEngineErrors } from './protocol/client.js';
import { resumeExpiry } from './protocol/writer.js';
import { listClients, tellKeeper, withDatabase } from './servers/connections.js';
import { hasLogins, holdsDatabase, loginNames, saveLogins, switchLoginsOff, writeLogins } from './servers/logins.js';

const DRAIN_PATIENCE_MS = 1_000;
const DRAIN_POLL_MS = 3;

export const databases: Databases = withEngineErrors<Databases>({
  create,
  async drop(services, database) {
    if (database.server.address.keeper) return tellKeeper(services, database.server, 'drop', database.name);
    await withDatabase(services, database, async (client) => {
      if (!(await holdsDatabase(services, client, database))) return;
      await switchLoginsOff(client, database.name);
      await evict(client, database.name);
      await client.callAll([['FLUSHALL'], ['FUNCTION', 'FLUSH'], ['ACL', 'DELUSER', ...loginNames(database.name)]]);
      await saveLogins(client);
    });
  },
  list: (services, server) =>
    server.address.keeper
      ? tellKeeper(services, server, 'list', false)
      : withDatabase(services, { server, name: SOLE_NAME }, async (client) =>
          (await hasLogins(client, SOLE_NAME)) ? [SOLE_NAME] : [],
        ),
  async measure(services, server, wanted) {
    const names = wanted.map(({ name }) => name);
    const sizes = server.address.keeper
      ? await tellKeeper(services, server, 'measure', names)
      : await withDatabase(services, { server, name: SOLE_NAME }, async (client) => [
          (await hasLogins(client, SOLE_NAME)) ? Number((await client.info('memory')).used_memory_dataset) : null,
        ]);
    return names.map((name, index) => ({ name, bytes: sizes[index] ?? null, commits: null }));
  },

  // It has no temporary objects, and the proxy applies all of its settings.
  allowTempObjects: async () => {},
  copySettings: async () => {},

  setFenced: (services, database, fenced) =>
    withDatabase(services, database, (client) =>
      fenced ? switchLoginsOff(client, database.name) : writeLogins(services, client, database),
    ),
  drainClients: (services, database) =>
    withDatabase(services, database, async (client) => {
      const users = loginNames(database.name);
      for (
        const deadline = performance.now() + DRAIN_PATIENCE_MS;
        performance.now() < deadline;
        await sleep(DRAIN_POLL_MS)
      ) {
        if (!(await listClients(client)).some(({ user = '' }) => users.includes(user))) return true;
      }
      return false;
    }),
  evictClients: (services, database) => withDatabase(services, database, (client) => evict(client, database.name)),
  async fenceForGood(services, server, names) {
    if (server.address.keeper) return tellKeeper(services, server, 'fence', names);
    for (const name of names) {
      await withDatabase(services, { server, name }, async (client) => {
        if (await hasLogins(client, name)) await switchLoginsOff(client, name).then(() => evict(client, name));
      });
    }
  },
});

async function create(services: Services, database: PlacedDatabase): Promise<void> {
  const { server, name, kind, sealed_secret } = database;
  if (server.address.keeper) {
    const key = keeperKey(services.vault.decrypt(sealed_secret)).toString('hex');
    await tellKeeper(services, server, 'create', name, {
      key,
      logged: server.kind === 'dedicated' && kind === 'tenant',
    });
  }
  await withDatabase(services, database, async (client) => {
    const inUse =
      server.provider === 'registered' && ((await hasLogins(client, name)) || (await client.call('DBSIZE')));
    if (inUse) throw serverTaken(server);
    await resumeExpiry(client);
    await writeLogins(services, client, database);
  });
}

async function evict(client: Client, database: string): Promise<void> {
  await client.callAll(loginNames(database).map((user) => ['CLIENT', 'KILL', 'USER', user]));
}
