import { z } from 'zod';
import type { PlacedDatabase } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import type { GatewayRequest } from '../../shared/gateway.js';
import type { Services } from '../services.js';

/** Bringing a user's own schema or rows in. `Login` is stored as JSON, encrypted, while an import runs. */
export interface Imports<Login extends SourceLogin = SourceLogin, Json = Tables> {
  /** Reads a connection string or object. */
  login: z.ZodType<Login>;
  /** The field of a request that describes a schema in JSON, if that is not `tables`. */
  jsonField?: 'collections';
  /** Reads the whole source before anything runs, so that one that cannot be read changes nothing. */
  readSchema(services: Services, source: SchemaSource<Login, Json>): Promise<ApplySchema>;
  /**
   * Lends one snapshot of a shared-table database, if it can be split into databases like `target`. Without one,
   * they are to have the source's own schema.
   */
  withSource<Result>(
    services: Services,
    request: { login: Login; split: Split; target?: PlacedDatabase },
    work: (survey: () => Promise<Survey>) => Promise<Result>,
  ): Promise<Result>;
}

export interface SourceLogin {
  host: string;
  database: string;
}

/** They have passed `tablesField`. */
type Tables = { tables: object[] };
/** `collections` is JSON text, so that its numbers keep their digits. */
export type JsonSchemaSource = Tables | { collections: string };

export type SchemaSource<Login = SourceLogin, Json = Tables> =
  { script: string } | { template: string } | { login: Login; schema?: string } | Json;

/** Once it has connected, it calls `onEnd` however it ends: statements commit one by one. */
export type ApplySchema = (
  workspace: { database: PlacedDatabase; statementTimeoutMs: number; asCaller: GatewayRequest },
  onEnd: (report: SchemaReport | undefined) => Promise<void>,
) => Promise<SchemaReport>;

export interface Split {
  routing_field: string;
  exclude_tables: string[];
}

export interface Survey {
  findings: Findings;
  /** By routing value, how many rows are that tenant's own. */
  rows: Map<string, number>;
  /** The tenants must then be filled in this order. Any may be left out. */
  startCopy(routingValues: string[]): Promise<FillTenant>;
}

/**
 * Gives a database all of its tenant's rows, or none. Resolves to a table's name if it has rows already, unless they
 * are those of the run that recorded `earlierMark`, and was cut off after its commit.
 */
export type FillTenant = (
  routingValue: string,
  database: PlacedDatabase,
  commit: { earlierMark: string | null; before(mark: string, rows: number, notes: string[]): Promise<void> },
) => Promise<{ occupied?: string }>;

/** The user's database could not be read. The message is for that user. */
export class SourceFailure extends ApiError {}

const listed = { line: z.int().optional(), statement: z.string() };

export const schemaReport = z.object({
  created: z.array(z.string()).describe('The tables that were created'),
  skipped: z.array(z.object({ ...listed, reason: z.string() })),
  errors: z.array(z.object({ ...listed, error: z.string(), sqlstate: z.string().optional() })),
  details: z.object({
    total: z.int(),
    executed: z.int(),
    skipped: z.int(),
    failed: z.int(),
    by_kind: z.record(z.string(), z.int()).describe('Executed statements, such as {"CREATE TABLE": 4}'),
  }),
});
export type SchemaReport = z.infer<typeof schemaReport>;

const orphan = z.object({
  table: z.string(),
  rows: z.int(),
  reason: z.enum(['no_tenant', 'several_tenants']),
  sample: z.array(z.record(z.string(), z.string())).describe('The primary keys of the first few'),
});

export const findings = z.object({
  tables: z.array(
    z.object({
      name: z.string(),
      routing: z.enum(['direct', 'related', 'reference', 'excluded', 'not_in_workspace']),
      via: z.array(z.string()).describe('The routing column, or the foreign keys that are followed'),
      rows: z.int().nullable().describe('Null for a table that is left out'),
    }),
  ),
  orphans: z.array(orphan).describe('Rows that belong to no single tenant, and stay in the source only'),
  orphan_rows: z.int(),
  warnings: z.array(z.string()),
});
export type Findings = z.infer<typeof findings>;
