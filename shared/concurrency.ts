import pMap, { pMapSkip } from 'p-map';
import PQueue from 'p-queue';

/** As p-map, but a failure is thrown only once the work under way has ended, so that the caller can clean up after it. */
export async function mapLimited<Item, Result>(
  items: readonly Item[],
  concurrency: number,
  work: (item: Item, index: number) => Promise<Result>,
): Promise<Result[]> {
  const failures: unknown[] = [];
  const attempt = async (item: Item, index: number): Promise<Result | typeof pMapSkip> => {
    try {
      if (failures.length === 0) return await work(item, index);
    } catch (error) {
      failures.push(error);
    }
    return pMapSkip;
  };
  const results = await pMap(items, attempt, { concurrency });
  if (failures.length > 0) throw failures[0];
  return results as Result[];
}

/** Lets a bounded number of tasks run under each key, in the order in which they came. */
export class KeyedSemaphore {
  readonly #queues = new Map<string, PQueue>();

  waiting(key: string): number {
    return this.#queues.get(key)?.size ?? 0;
  }

  take<Result>(key: string, concurrency: number, task: () => Promise<Result>): Promise<Result> {
    const queue = this.#queues.get(key) ?? new PQueue().on('idle', () => this.#queues.delete(key));
    // This makes an empty queue report that it is idle, so the queue is stored only afterwards.
    queue.concurrency = concurrency;
    this.#queues.set(key, queue);
    return queue.add(task);
  }
}

/** Makes the value for a key when it is first wanted. */
export function once<Value>(
  known: Map<string, Promise<Value>>,
  key: string,
  make: () => Promise<Value>,
): Promise<Value> {
  const value = known.get(key) ?? make();
  known.set(key, value);
  return value;
}
