/**
 * A write wakes another process, which on a busy machine takes this one's core and its caches. So the small writes of
 * one turn of the event loop go out together, after all that has arrived has been read.
 */

/** Lent bytes must be copied in order to wait, and more than this is not worth that. */
export const GATHERED_BYTES = 4 << 10;

interface Flushable {
  flush(): void;
}

let waiting: Flushable[] = [];

export function flushAfterReads(writer: Flushable): void {
  if (waiting.push(writer) === 1) setImmediate(flushAll);
}

function flushAll(): void {
  const writers = waiting;
  waiting = [];
  for (const writer of writers) writer.flush();
}
