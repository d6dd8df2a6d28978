import type { Role } from '../../shared/access.js';

/** As much of a statement as other clients are shown. */
const SHOWN_BYTES = 1_023;

/** A copy, since a slice would keep all of a long text alive. */
export function shortened(text: string): string {
  return text.length <= SHOWN_BYTES ? text : Buffer.from(text.slice(0, SHOWN_BYTES), 'latin1').toString('latin1');
}

/** One client, as the others of its database may see it. Times are in ms since 1970, and texts are latin1. */
export interface ClientReport {
  /** The process or connection id that it got at login. */
  pid: number;
  /** That of the backend which it has at the moment. */
  backendPid: number | undefined;
  /** The name that it gave. */
  database: string;
  role: Role;
  /** The server's name for that role. */
  user: string;
  application: string;
  state: string;
  query: string;
  connectedAt: number;
  changedAt: number;
}

/** What one client asks about the others of its database, in whichever process or node they are. */
export type RouteQuestion =
  | { type: 'list'; routeId: string }
  /** `role` is the asker's, which must cover that of the client. */
  | { type: 'cancel' | 'terminate'; routeId: string; pid: number; role: Role };

/** Ends the clients that have these backends. */
export interface Eviction {
  type: 'evict';
  serverId: string;
  backendPids: number[];
  /** What they have used up, by a name that the server's engine knows. */
  cause: string;
}

/** The answer is the clients that the question was about. */
export type Question = RouteQuestion | Eviction;
