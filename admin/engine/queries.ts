import type { Writable } from 'node:stream';
import type { GatewayRequest } from '../../shared/gateway.js';
import type { RawJson } from '../../shared/raw-json.js';
import type { Services } from '../services.js';

/** Users' queries over HTTP. They go through the proxy's gateway, and so obey all that a wire client does. */
export interface Queries {
  /** Each parameter is the JSON text that the caller sent, so that a number keeps its digits. */
  parse(text: string, params: string[]): Query;
  /** A readable name for one of the engine's error codes. */
  errorName(code: string): string | undefined;
}

export interface Query {
  /** Throws what every tenant would answer, if it does more than read and write data. */
  requireDataOnly(): void;
  /** Runs and commits it, and cuts its result at the limits. A refusal by the database is an `ApiError`. */
  run(caller: QueryCaller, destination: GatewayRequest, shape: ResultShape): Promise<QueryReply>;
}

export interface QueryCaller {
  services: Services;
  /** What runs is cancelled when this closes. */
  response: Writable;
}

export type RowMode = 'object' | 'array';

/** The room left in a reply. Results that go into one reply share one. */
export interface ByteBudget {
  left: number;
}

export interface ResultShape {
  rowMode: RowMode;
  budget: ByteBudget;
  /** If set, nothing is cut: every row goes to the sink that this opens. No one row may be over the budget. */
  overflow?(maxRows: number): RowSink;
}

/** Holds a result while it is within the limits, and stores it once it is over them. */
export interface RowSink {
  /** Takes the next row, as JSON on one line. Throws if the result cannot be stored. */
  add(json: string): void;
  /** Set while the store is behind. Read no further until it resolves; it never rejects. */
  readonly backlog: Promise<void> | undefined;
  /** The rows as a JSON array, which is empty if they were stored. Call it before committing. */
  finish(): Promise<RawJson>;
}

export interface QueryReply {
  /** Its other fields are the engine's own, and may be `RawJson`. */
  result: { row_count: number };
  truncated: boolean;
  truncated_by?: 'rows' | 'bytes';
  max_rows_limit: number;
}
