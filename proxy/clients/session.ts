import type { Duplex } from 'node:stream';
import type { Grant } from '../../shared/access.js';
import type { Refusal } from '../../shared/errors.js';
import type { Port } from '../routing/projects.js';
import type { LiveRoute } from '../routing/route.js';
import type { ClientReport, Eviction } from './questions.js';

/** A client that has been let in. */
export interface Login {
  /** Has no `data` listener. The session handles its errors, and always destroys it in the end. */
  stream: Duplex;
  route: LiveRoute;
  grant: Grant;
  mode: Port;
  source: 'proxy' | 'api';
  /** Exempt from `query_timeout_ms`, for an export whose caller times it. */
  streaming?: boolean;
  /** For an engine whose clients cancel without logging in: four bytes of id, big-endian, and then a secret. */
  cancelKey: Buffer;
  /** On the direct port: replaces that key by one with the id of the client's own backend. */
  rekey?(pid: number): Buffer;
}

/** One client after login, as the core sees it. */
export interface ClientSession {
  /** It holds no backend, and has run nothing that could leave a trace in its session. */
  readonly asNew: boolean;
  /** The size of its unsent input, prepared statements and settings. It may take a walk over them. */
  readonly heldBytes: number;
  readonly gone: boolean;
  /** The id that it was told at login, by which other clients name it. */
  readonly pid: number;
  report(): ClientReport;
  /** Cancels the running statement, if any. Resolves once the server has the request; never rejects. */
  cancel(): Promise<void>;
  /** Sends the error and closes. An open transaction is rolled back. */
  end(error: Refusal): void;
  /** The same, as soon as no transaction is open. */
  endWhenIdle(error: Refusal): void;
  /** As `end`. Resolves once the server has let go of its backend, and so of its locks. */
  terminate(error: Refusal): Promise<void>;
  /** The error to end it with, if the eviction means this client. */
  evictedBy?(eviction: Eviction): Refusal | undefined;
}
