import type { Claim } from '../capacity/division.js';
import type { ClientReport, RouteQuestion } from './questions.js';

/** What a process asks of its node. A worker asks by IPC. */
export interface NodeLink {
  claim(claims: Claim[]): void;
  /** Counts one more client of a route, unless the node has `limit` already. */
  admit(routeId: string, limit: number): Promise<boolean>;
  release(routeId: string): void;
  /** Cancels on whichever process or node has the client. Never rejects. */
  cancel(key: string): Promise<void>;
  /** Asks every process of every node. Never rejects. */
  ask(question: RouteQuestion): Promise<ClientReport[]>;
}
