import type { RuntimeSeed } from '../../shared/runtime.js';
import type { NodeLink } from '../clients/node-link.js';
import type { Member } from '../coordinator.js';
import type { ServerCertificate } from '../login/tls.js';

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
