/** What the run does differently for each engine. One joins by a file in `engines`, and a line in the index there. */
import type { TenantryNode } from '../support/tenantry.js';

export const CONNECT_MS = 20_000;
export const QUERY_MS = 40_000;

export const shared = (region: string) => ({ isolation_level: 1, region });
export const DEDICATED = { isolation_level: 2, region: 'local' };

export interface Writer {
  /** Adds a row with an id from a counter. `prepared` asks for a statement that the server keeps. */
  insert(values: [tenant: string, n: number], prepared: boolean): Promise<unknown>;
  begin(): Promise<unknown>;
  /** Resolves to whether it did. */
  commit(): Promise<boolean>;
  destroy(): void;
}

/** A server that the run registers, and then kills, restarts and freezes. */
export interface ChaosServer {
  url: string;
  region: string;
  start(): Promise<unknown>;
  stop(mode?: 'fast' | 'immediate'): Promise<unknown>;
  processes(): number[];
}

export interface ChaosEngine {
  /** As the API has it. In lower case, it is the option that sets the number of its tenants. */
  database: string;
  blueprint: string;
  /** Begins its tenants' ids. */
  prefix: string;
  /** Of its connection strings, without the colon. */
  scheme: string;
  portOf(proxy: TenantryNode): number;
  /** Where tenants are made, and moved to. */
  places: { isolation_level: number; region: string }[];
  /** Absent if it needs none beside the installation's own. */
  startServers?(): Promise<ChaosServer[]>;
  /** The servers that a node runs from its data directory. */
  processesIn(dataDir: string): number[];
  /** Queries for the workspace. No constraint stops a row from being there twice: that is for the checker to find. */
  ledger: string[];
  /** Queries for the workspace that make the nth change of its schema. */
  change(n: number): string[];
  connect(url: string): Promise<Writer>;
  readRows(url: string): Promise<{ id: unknown; tenant: string; n: number }[]>;
  /** Names each thing on its servers that the catalog has no use for. */
  leftovers(admin: TenantryNode): Promise<string[]>;
}
