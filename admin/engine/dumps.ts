import type { PlacedDatabase } from '../../shared/catalog/tables/core.js';
import type { Services } from '../services.js';
import { EngineError } from './errors.js';

export type Bytes = AsyncIterable<Buffer>;

export interface FillOptions {
  schemaOnly?: boolean;
}

/** Whole copies of one database, in a format that only the engine reads. */
export interface Dumps {
  /** The database as of one moment, compressed. The stream fails rather than end early. */
  dump(services: Services, database: PlacedDatabase): Bytes;

  /**
   * Fills a 'for-restore' database of the dump's family; after a failure, discard that. Resolves to a sentence for each
   * thing that did not come back as it was. Throws `UnusableDump` if the fault may be this dump's alone.
   */
  restore(services: Services, database: PlacedDatabase, dump: Bytes, options?: FillOptions): Promise<string[]>;

  /** Like `restore`, from a live database. */
  copy(services: Services, from: PlacedDatabase, to: PlacedDatabase, options?: FillOptions): Promise<string[]>;

  /** Compares a restored database with its dump. Resolves to the first difference, as a phrase. */
  findDifference(services: Services, database: PlacedDatabase, dump: Bytes): Promise<string | undefined>;
}

export class UnusableDump extends EngineError {}
