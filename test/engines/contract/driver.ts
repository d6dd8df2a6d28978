import type { TenantryNode } from '../../support/tenantry.js';

/** What the contract asks of an engine. Its database holds one list of texts, the entries, however it keeps them. */
export interface Driver {
  /** A workspace's `database`. */
  database: string;
  /** Rejects with the client library's own error. */
  connect(url: string): Promise<Client>;
  /** For a login that names no database: how the password of one is refused on another. */
  otherDatabase?: object;
  /** What errors must match, as tap's `match` reads it. */
  errors: Record<'login' | 'role' | 'schemaChange' | 'suspended' | 'endedBySuspension' | 'endedByRevocation', object>;
  /** Makes the change `strict` fail on this tenant, until the function that it gives is called. */
  obstruct(url: string, node: TenantryNode): Promise<() => Promise<unknown>>;
  /** Ends the servers that run from a data directory, as kill -9 does. */
  killServers(dataDir: string): void;
  /** Fields of a query over HTTP. */
  http: {
    add(entry: string): Query;
    list: Query;
    changeSchema: Query;
    /** One that the server rejects. */
    faulty: Query;
    /** The entries in the `result` of `list`. */
    entriesOf(result: any): string[];
  };
}

/** `base` makes room for the entries. The others add something that a client can see. */
export type Change = 'base' | 'extra' | 'strict';

export interface Client {
  /** Resolves once the write is acknowledged. */
  add(entry: string): Promise<unknown>;
  /** Oldest first. */
  entries(): Promise<string[]>;
  change(change: Change): Promise<unknown>;
  has(change: Change): Promise<boolean>;
  /** The server's clock, in RFC 3339. */
  now(): Promise<string>;
  /** Resolves to the reason when the other side ends the connection. */
  ended: Promise<unknown>;
  close(): Promise<unknown>;
}

interface Query {
  query: string;
  params?: unknown[];
}
