import type { Duplex } from 'node:stream';
import type { Grant } from '../../shared/access.js';
import type { WireError } from '../../shared/errors.js';
import type { Log } from '../../shared/log.js';
import type { SharedListeners } from '../engines/postgres/listen/shared-listener.js';
import type { Pools } from '../pool/pools.js';
import type { LiveRoute } from '../routing/route.js';
import type { Statistics } from '../statistics/statistics.js';
import type { ClientReport, Eviction, RouteQuestion } from './questions.js';

/** A client that has just been sent AuthenticationOk. */
export interface Login {
  /** Has no `data` listener. The relay handles its errors, and always destroys it in the end. */
  stream: Duplex;
  /** Bytes that were read beyond the login. */
  unread: Buffer;
  route: LiveRoute;
  grant: Grant;
  /** The start-up packet's parameters but `user` and `database`, read as latin1. */
  parameters: ReadonlyMap<string, string>;
  mode: 'pooled' | 'direct';
  source: 'proxy' | 'api';
  /** Exempt from `query_timeout_ms`, for an export whose caller times it. */
  streaming?: boolean;
  /** The body of BackendKeyData. */
  cancelKey: Buffer;
  /** On the direct port: replaces that key by one with the process id of the client's own backend. */
  rekey?(pid: number): Buffer;
}

export interface RelayedClient {
  /** It holds no backend, and has run nothing that could leave a trace in its session. */
  readonly asNew: boolean;
  /** The size of its unsent input, prepared statements and settings. It may take a walk over them. */
  readonly heldBytes: number;
  readonly gone: boolean;
  /** The process id that it got at login. */
  readonly pid: number;
  report(): ClientReport;
  isTargetOf(eviction: Eviction): boolean;
  /** As `end`. Resolves once the server has let go of its backend, and so of its locks. */
  terminate(error: WireError): Promise<void>;
  /** Cancels the running statement, if any. Resolves once the server has the request; never rejects. */
  cancel(): Promise<void>;
  /** Sends `error` as FATAL and closes. An open transaction is rolled back. */
  end(error: WireError): void;
  /** The same, as soon as no transaction is open. */
  endWhenIdle(error: WireError): void;
}

/** What all sessions of a process share. */
export interface RelayServices {
  log: Log;
  pools: Pools;
  listeners: SharedListeners;
  /** Asks every process of every node. Never rejects. */
  ask(question: RouteQuestion): Promise<ClientReport[]>;
  statistics: Statistics;
  autoPrepare: boolean;
  idleInTransactionMs: number;
}
