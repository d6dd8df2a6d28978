import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Server } from '../../../../shared/catalog/tables/core.js';
import { superuserLogin } from '../../../servers/store.js';
import type { Services } from '../../../services.js';
import { connect } from '../servers/connections.js';

const ASK_EVERY_MS = 500;
const SILENCE_MS = 4_000;

/**
 * Runs `work` with services whose connections and programs are cut if the target server stops answering.
 * No step of a move has a natural time limit, so a frozen target would otherwise hold the source's clients for ever.
 */
export async function whileTargetAnswers<Result>(
  services: Services,
  target: Server,
  work: (services: Services) => Promise<Result>,
): Promise<Result> {
  const client = await connect(services, superuserLogin(services, target), { query_timeout: SILENCE_MS });
  const watch = new AbortController();
  setMaxListeners(0, watch.signal);
  const stop = (): void => watch.abort(services.signal.reason);
  const keepAsking = async (): Promise<void> => {
    for (;;) {
      await sleep(ASK_EVERY_MS, undefined, { signal: watch.signal });
      await client.query('SELECT');
    }
  };
  services.signal.addEventListener('abort', stop);
  keepAsking().catch((cause: unknown) => watch.abort(new Error('The target server stopped answering.', { cause })));
  try {
    services.signal.throwIfAborted();
    return await work({ ...services, signal: watch.signal });
  } catch (error) {
    throw watch.signal.aborted ? watch.signal.reason : error;
  } finally {
    services.signal.removeEventListener('abort', stop);
    watch.abort();
    await client.end();
  }
}
