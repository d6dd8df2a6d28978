import type { Worker } from 'node:cluster';
import { type BirpcReturn, createBirpc } from 'birpc';
import { messageOf } from '../../shared/errors.js';

/** Typed calls between the main process and a worker, in both directions. `events` get no answer, and never fail. */
export function openChannel<Remote extends object, Local extends object>(
  worker: Worker,
  local: Local,
  events: (keyof Remote)[],
): BirpcReturn<Remote, Local> {
  const remote = createBirpc<Remote, Local>(local, {
    eventNames: events,
    timeout: -1,
    on: (receive) => void worker.on('message', receive),
    // Values travel as JSON, in which an error would lose its message.
    serialize: (message) => (message.e ? { ...message, e: messageOf(message.e) } : message),
    deserialize: (message) => (message.e ? { ...message, e: new Error(message.e) } : message),
    post: (message) => void worker.send(message, (error) => error && remote.$rejectPendingCalls()),
  });
  worker.on('disconnect', () => remote.$rejectPendingCalls());
  return remote;
}
