import type { Worker } from 'node:cluster';
import { type BirpcReturn, createBirpc } from 'birpc';
import { messageOf } from '../../shared/errors.js';
import type { RuntimeSeed } from '../../shared/runtime.js';
import type { NodeLink } from '../clients/node-link.js';
import type { Member } from '../coordinator.js';
import type { ServerCertificate } from '../login/tls.js';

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

export interface WorkerOrders {
  seed: RuntimeSeed;
  certificate: ServerCertificate;
}

/** What a worker may call in the main process. */
export interface MainCalls extends NodeLink {
  orders(): WorkerOrders;
  /** It is listening; or it cannot, and says why. */
  started(problem: string | null): void;
}

/** What the main process may call in a worker. */
export interface WorkerCalls extends Member {
  useCertificate(certificate: ServerCertificate): void;
  metrics(): Promise<object[]>;
  ping(): void;
  stop(): void;
}
