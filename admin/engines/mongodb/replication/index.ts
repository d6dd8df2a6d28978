/** A move copies a snapshot, checks the copy, and then follows the oplog. It changes nothing in the source. */
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { LOGINS, loginName } from '../../../../shared/engines/mongodb/roles.js';
import type { Replica, Replication } from '../../../engine/replication.js';
import { markFor } from '../../../servers/public-names.js';
import { superuserLogin } from '../../../servers/store.js';
import type { Services } from '../../../services.js';
import { whileTargetAnswers } from '../../../tenants/moves/watch-target.js';
import { operationsOf, workOf } from '../databases/fence.js';
import { CONFIRMED } from '../dumps/clock.js';
import { withRawSession } from '../dumps/raw-session.js';
import { withEngineErrors } from '../errors.js';
import { withServer } from '../servers/connections.js';
import { endOperations, findOperations } from '../servers/operations.js';
import { Follower } from './follower.js';
import { type Retries, withRetries } from './retries.js';

/** What has lasted this long is likely to outlast a pause. */
const LONG_MICROSECONDS = 500_000;
/** A change stream that was waiting as the fence closed may still get a token of the next second. */
const LATE_TOKEN_SECONDS = 2;

export const replication: Replication = withEngineErrors<Replication>({
  pauseWarnings: async () => [],

  withReplica: (services, _move, { from, to }, work) =>
    withRawSession(services, superuserLogin(services, to.server), (watcher) =>
      whileTargetAnswers(
        services,
        () => watcher.run('admin', { ping: 1 }),
        (watched) =>
          withRawSession(watched, superuserLogin(watched, from.server), (source) =>
            withRawSession(watched, superuserLogin(watched, to.server), async (target) => {
              const follower = await Follower.start(source, target, from.name);
              return withRetries(watched, source, to, (retries) =>
                work(watched, asReplica(watched, from, to, follower, retries)),
              );
            }),
          ),
      ),
    ),

  // Following holds nothing but connections.
  releaseSource: async () => {},
  releaseTarget: async () => {},
});

function asReplica(
  services: Services,
  { server, name }: PlacedDatabase,
  to: PlacedDatabase,
  follower: Follower,
  retries: Retries,
): Replica {
  const long = { $gt: LONG_MICROSECONDS };
  const longWork = { ...workOf(name), $or: [{ microsecs_running: long }, { 'transaction.timeOpenMicros': long }] };
  return {
    async catchUp(): Promise<number> {
      const start = performance.now();
      await follower.catchUp();
      await retries.catchUp(follower.position);
      return performance.now() - start;
    },
    hasLongTransaction: () =>
      withServer(services, server, async (client) => (await findOperations(client, longWork)).length > 0),
    async endAbandonedTransactions(silentMs): Promise<void> {
      const silent = { active: false, 'transaction.timeInactiveMicros': { $gte: silentMs * 1000 } };
      await withServer(services, server, (client) => endOperations(client, { ...operationsOf(name), ...silent }));
    },
    // The fence has closed on the owner too.
    async complete(): Promise<boolean> {
      const second = await follower.complete();
      await retries.complete(follower.position);
      await markArrival(services, to, second);
      return true;
    },
  };
}

/** Tells proxies from which second a change stream may resume here. Each login can read its own `customData`. */
async function markArrival(services: Services, database: PlacedDatabase, second: number): Promise<void> {
  const customData = { mark: markFor(services, database), streamsFrom: second + LATE_TOKEN_SECONDS };
  await withServer(services, database.server, (client) =>
    Promise.all(
      LOGINS.map((login) =>
        client.db(database.name).command({ updateUser: loginName(login), customData, ...CONFIRMED }),
      ),
    ),
  );
}
