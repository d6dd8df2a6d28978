import type { z } from 'zod';
import type { PlacedDatabase } from '../../shared/catalog/tables/core.js';
import type { Services } from '../services.js';
import type { Bytes } from './dumps.js';
import type { SourceLogin } from './imports.js';

/** Whole databases that come from outside or leave for it, in the forms that the engine's own tools know. */
export interface Transfer<Login extends SourceLogin = SourceLogin> {
  /** Reads a connection string or object. */
  login: z.ZodType<Login>;
  /** Of an export, without the dot. */
  fileExtension: string;

  /** The database as of one moment, without Tenantry's own records and logins. The stream fails rather than end early. */
  export(services: Services, database: PlacedDatabase): Bytes;

  /**
   * Gives a new database at version 0, which has no clients, the source's schema and data, and never writes to the source. The
   * core then compares its shape, records its version and puts it to use; after a failure it discards it. Resolves to a
   * sentence for each thing that was left out. Throws a `bad_request` if the fault is the source's.
   */
  load(services: Services, database: PlacedDatabase, source: LoadSource<Login>): Promise<string[]>;

  /** By table or collection, how many rows, documents or keys it holds. Tenantry's own do not count. */
  countRows(services: Services, database: PlacedDatabase): Promise<Map<string, number>>;

  /** The users' databases on a source's server, each fit to be a login's `database`. Adoption needs this, and `imports`. */
  listDatabases?(services: Services, login: Login): Promise<string[]>;
  /** The same text for sources that look alike, at little cost. Adoption takes the commonest for its blueprint. */
  outline?(services: Services, source: { login: Login; schema?: string }): Promise<string>;
  /** Present if a database has schemas, of which one can be loaded. */
  listSchemas?(services: Services, login: Login): Promise<string[]>;
}

/** `file` is the path of an upload, with any outer gzip undone. Nothing in it can be trusted. */
export type LoadSource<Login = SourceLogin> = ({ login: Login } | { file: string }) & { schema?: string };
