/** The admin node follows the source as a replica, and writes to the target. So the two need not reach each other. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Replica, Replication } from '../../engine/replication.js';
import type { Services } from '../../services.js';
import { whileTargetAnswers } from '../../tenants/moves/watch-target.js';
import { writeSnapshot } from './dumps.js';
import { type Client, withEngineErrors } from './protocol/client.js';
import { Input } from './protocol/input.js';
import { type Feed, readWrites } from './protocol/replica.js';
import { openWriter } from './protocol/writer.js';
import { isSchemaLocked } from './schema/lock.js';
import { openFeed, type Place, tellKeeper, withDatabase } from './servers/connections.js';
import { saveLogins } from './servers/logins.js';

export const replication: Replication = withEngineErrors<Replication>({
  pauseWarnings: async () => [],
  withReplica: (unwatched, _, { from, to }, work) =>
    whileTargetAnswers(
      unwatched,
      () => withDatabase(unwatched, to, (client) => client.call('PING')),
      (services) =>
        withDatabase(services, from, (source) =>
          withDatabase(services, to, async (target) => {
            const feed = await openFeed(services, from);
            try {
              const replica = await follow(feed, source, target);
              await work(services, {
                ...replica,
                async complete() {
                  // The move itself holds a tenant's lock.
                  if (from.kind !== 'tenant' && (await isSchemaLocked(source))) return false;
                  await replica.complete();
                  await makeDurable(services, to, target);
                  return true;
                },
              });
            } finally {
              feed.close();
            }
          }),
        ),
    ),
  // Neither keeps anything of a move.
  releaseSource: async () => {},
  releaseTarget: async () => {},
});

async function follow(feed: Feed, source: Client, target: Client): Promise<Replica> {
  const writer = await openWriter(target);
  const snapshot = new Input(feed.snapshot);
  await writeSnapshot(writer, snapshot);
  while (await snapshot.some());

  let [reached, finished] = [feed.offset, false];
  const following = (async () => {
    const input = new Input(feed.writes(() => reached));
    for await (const commands of readWrites(input, true)) {
      if (finished) return;
      await writer.write(commands);
      reached = feed.offset + input.position;
    }
  })();
  let failure: unknown;
  following.catch((error: unknown) => {
    failure = error;
  });

  async function catchUp(): Promise<number> {
    const start = performance.now();
    const goal = Number((await source.info('replication')).master_repl_offset);
    for (; reached < goal && !failure; await sleep(1));
    if (failure) throw failure;
    return performance.now() - start;
  }

  return {
    catchUp,
    // A transaction is one step for the server.
    hasLongTransaction: async () => false,
    endAbandonedTransactions: async () => {},
    async complete() {
      await catchUp();
      finished = true;
      await writer.finish();
      return true;
    },
  };
}

/** A registered server syncs its file by itself, but may have saved its settings as they were during the move. */
function makeDurable(services: Services, { server, name }: Place, target: Client): Promise<void> {
  return server.address.keeper ? tellKeeper(services, server, 'sync', name) : saveLogins(target);
}
