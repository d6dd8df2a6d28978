import type { EngineDescriptor } from '../shared/engines/descriptor.js';
import type { Databases } from './engine/databases.js';
import type { Dumps } from './engine/dumps.js';
import type { Exchange } from './engine/exchange.js';
import type { Imports, JsonSchemaSource, SourceLogin } from './engine/imports.js';
import type { Queries } from './engine/queries.js';
import type { Recovery } from './engine/recovery.js';
import type { Replication } from './engine/replication.js';
import type { Schema } from './engine/schema.js';
import type { Servers } from './engine/servers.js';
import type { Transfer } from './engine/transfer.js';
import type { Subject } from './subject.js';

/** What the subjects ask of an engine. No driver's type crosses it, and a driver's errors cross as `EngineError`. */
export interface Engine {
  descriptor: EngineDescriptor;

  servers: Servers;
  databases: Databases;
  schema: Schema;
  replication: Replication;
  dumps: Dumps;
  transfer: Transfer;
  exchange?: Exchange;
  recovery?: Recovery;
  queries: Queries;
  imports?: Imports<SourceLogin, JsonSchemaSource>;

  /** Routes, jobs and sweeps that are this engine's alone. */
  subjects: Subject[];
}

const registry = new Map<string, Engine>();

export function registerEngine(engine: Engine): void {
  registry.set(engine.descriptor.name, engine);
}

export function allEngines(): Engine[] {
  return [...registry.values()];
}

/** The engine of a server, a workspace or a backup. */
export function engineOf({ engine }: { engine: string }): Engine {
  const found = registry.get(engine);
  if (!found) throw new Error(`This version of Tenantry has no engine "${engine}".`);
  return found;
}
