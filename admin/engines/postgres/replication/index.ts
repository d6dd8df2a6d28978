import type { Replication } from '../../../engine/replication.js';
import { withDatabase } from '../servers/connections.js';
import { pauseWarnings } from './inventory.js';
import { unpublish } from './publisher.js';
import { asReplica } from './replica.js';
import { withSide } from './sides.js';
import { unsubscribe } from './subscriber.js';
import { startSubscription } from './subscription.js';
import { whileTargetAnswers } from './watch-target.js';

export const replication: Replication = {
  pauseWarnings: (services, source) => withDatabase(services, source, 'superuser', pauseWarnings),
  withReplica: (services, move, { from, to }, work) =>
    whileTargetAnswers(services, to.server, (watched) =>
      withSide(watched, from, 'source', (source) =>
        withSide(watched, to, 'target', async (target) => {
          const subscription = await startSubscription(watched, move, source, target);
          await work(watched, await asReplica(watched, subscription));
        }),
      ),
    ),
  releaseSource: unpublish,
  releaseTarget: unsubscribe,
};
