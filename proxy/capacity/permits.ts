import type { RouteServer } from '../routing/route.js';

/** This process's share of a number of backends that other processes may draw on too. */
export interface Permits {
  /** Takes one permit, before a backend opens. After a refusal more are sought, and `onShareChange` follows. */
  take(): boolean;
  /** Returns one permit, once its backend has closed or has failed to open. */
  give(): void;
  /** Permits held beyond the share. So many backends must close as they fall idle, even while clients wait. */
  readonly excess: number;
  /** The limit for all processes together. Set it when the catalog changes it. */
  limit: number;
  /** For when nothing is held or wanted any more. */
  close(): void;
}

export interface ServerPermits extends Permits {
  /** What this process may hold now. */
  readonly share: number;
  /** As `take`, but leaves the share's reserve. */
  takeBeyondFirst(): boolean;
}

/** The part of a server's budget, or of a share in it, that is kept for tenants with no backend. */
export function reserveOf(share: number, limit: number): number {
  return limit < 4 ? 0 : Math.ceil(share / 10);
}

export interface PermitHolder {
  /** The backends that are at work or opening, plus those that waiting clients would open. Idle ones do not count. */
  demand(): number;
  /** Those of them that clients keep, and that a lower share would not free. */
  pinned(): number;
  /** The share grew or shrank: serve waiting clients, or close `excess` idle backends. Never called from `Permits`. */
  onShareChange(): void;
}

export interface ServerPermitHolder extends PermitHolder {
  /** The open backends that no client has. */
  idle(): number;
  /** Whether a tenant that has no backend here has waited long for one. */
  starving(): boolean;
  /** The server's process ids of the open backends, so that another node can end them if this one freezes. */
  backendPids(): number[];
}

/** Where a pool gets its permits. Ask once for each server and each pool, and keep the answer. */
export interface Capacity {
  /** The server's budget, which all workers and nodes share. */
  forServer(server: RouteServer, holder: ServerPermitHolder): ServerPermits;
  /** One pool's `pool_size`, which the workers of this node share. `key` names the pool alike in each of them. */
  forPool(key: string, size: number, holder: PermitHolder): Permits;
}
