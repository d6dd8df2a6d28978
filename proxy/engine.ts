/**
 * What the core asks of an engine, and what it offers one. Three more types complete the seam: an engine's session is
 * a `ClientSession` (clients/session.ts), and its pool extends `Pool` (pool/pool.ts) with `PooledBackend`s.
 */
import type { Server } from '../shared/catalog/tables/core.js';
import type { Refusal } from '../shared/errors.js';
import type { PortSetting } from '../shared/listen-error.js';
import type { Runtime } from '../shared/runtime.js';
import type { ClientReport, Eviction, RouteQuestion } from './clients/questions.js';
import type { ClientSession, Login } from './clients/session.js';
import type { Gate } from './login/gate.js';
import type { PendingConnection } from './login/pending-connection.js';
import type { Pools } from './pool/pools.js';
import type { Port } from './routing/projects.js';
import type { Language, Statistics } from './statistics/statistics.js';

export interface WireEngine extends Language {
  /** As the catalog records it. */
  name: string;
  /** They open with its first workspace, and serve only its databases. */
  ports: Partial<Record<Port, PortSetting>>;
  /** Called once in each process. */
  start(core: Core): Protocol;
  /** Ends the backends of a node that has been silent for `silentSeconds`, which would keep their locks for ever. */
  endBackends(runtime: Runtime, server: Server, pids: number[], silentSeconds: number): Promise<void>;
  /** Watches its servers for clients that starve their neighbours. Once in each node; resolves to the way to stop. */
  watchServers?(runtime: Runtime, evict: (eviction: Eviction) => Promise<ClientReport[]>): Promise<() => void>;
}

export interface Protocol {
  /**
   * Takes a new connection through TLS and the gate, and starts its session. Either side may speak first. Resolves to
   * false if it came for something else, and is closed. A `Refusal` that is thrown comes back to `refuse`.
   */
  logIn(connection: PendingConnection): Promise<boolean>;
  /** Closes a connection that is logging in, with the protocol's error. Returns that error's code. */
  refuse(connection: PendingConnection, refusal: Refusal): string;
  /** For SQL that arrives over HTTP, whose caller has been authenticated already. */
  startSession(login: Login): ClientSession;
}

/** One process's part of the core. */
export interface Core {
  runtime: Runtime;
  gate: Gate;
  pools: Pools;
  statistics: Statistics;
  /** Lists, cancels or ends a database's clients, in every process of every node. Never rejects. */
  ask(question: RouteQuestion): Promise<ClientReport[]>;
  /** Cancels for whichever client has this `Login.cancelKey`, wherever it is. Never rejects. */
  cancel(key: Buffer): Promise<void>;
}
