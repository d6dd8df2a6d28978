import { sql } from 'kysely';
import { enqueue, type Job, type Sweep } from '../jobs/job.js';
import { dropDatabase } from './databases.js';
import { findDatabases } from './store.js';

const isDue = sql<Date>`now()`;
/** While a route is held, another of its owner's databases on that server may hold its tables. See `Exchange`. */
const isAtRest = sql<boolean>`NOT EXISTS (SELECT FROM routes JOIN databases live ON live.id = routes.database_id
  WHERE held AND routes.owner_id = databases.owner_id AND live.server_id = databases.server_id)`;

/** One job a server, so that a server that is down delays no other. */
export const dropDiscarded: Job<{ serverId: string }> = {
  name: 'servers.drop-discarded',
  tries: 1,
  async run(services, { serverId }): Promise<void> {
    const due = await findDatabases(services.catalog, (eb) =>
      eb.and([eb('server_id', '=', serverId), eb('drop_after', '<=', isDue), isAtRest]),
    );
    const failures: unknown[] = [];
    for (const database of due) await dropDatabase(services, database).catch((error) => failures.push(error));
    if (failures.length > 0) throw failures[0];
  },
};

export const findDiscarded: Sweep = {
  name: 'servers.find-discarded',
  everyMs: 2_000,
  async run({ catalog }): Promise<void> {
    const answering = catalog
      .selectFrom('servers')
      .select('id')
      .where((eb) => eb('reachable', '=', true).or('evacuated_at', 'is not', null));
    const due = catalog
      .selectFrom('databases')
      .select('server_id')
      .distinct()
      .where('drop_after', '<=', isDue)
      .where('server_id', 'in', answering);
    for (const { server_id } of await due.execute()) {
      await enqueue(catalog, dropDiscarded, { serverId: server_id }, { key: server_id });
    }
  },
};
