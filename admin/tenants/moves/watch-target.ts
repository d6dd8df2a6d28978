import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Services } from '../../services.js';

const ASK_EVERY_MS = 500;
const SILENCE_MS = 4_000;

/**
 * Runs `work` with services whose connections and programs are cut if the target server stops answering.
 * No step of a move has a natural time limit, so a frozen target would otherwise hold the source's clients for ever.
 */
export async function whileTargetAnswers<Result>(
  services: Services,
  ask: () => Promise<unknown>,
  work: (services: Services) => Promise<Result>,
): Promise<Result> {
  const watch = new AbortController();
  setMaxListeners(0, watch.signal);
  const stop = (): void => watch.abort(services.signal.reason);
  const lose = (cause?: unknown): void => watch.abort(new Error('The target server stopped answering.', { cause }));
  const keepAsking = async (): Promise<void> => {
    for (;;) {
      await sleep(ASK_EVERY_MS, undefined, { signal: watch.signal });
      const silence = setTimeout(lose, SILENCE_MS);
      await ask().finally(() => clearTimeout(silence));
    }
  };
  services.signal.addEventListener('abort', stop);
  keepAsking().catch(lose);
  try {
    services.signal.throwIfAborted();
    return await work({ ...services, signal: watch.signal });
  } catch (error) {
    throw watch.signal.aborted ? watch.signal.reason : error;
  } finally {
    services.signal.removeEventListener('abort', stop);
    watch.abort();
  }
}
