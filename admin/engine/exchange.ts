import type { PlacedDatabase } from '../../shared/catalog/tables/core.js';
import type { Services } from '../services.js';

/**
 * For an engine whose clients see a database's name, and that cannot rename one, or whose server may hold only one. A
 * database takes the place of another by exchanging contents with it; the catalog then exchanges their names, secrets
 * and servers.
 */
export interface Exchange {
  /** `live` is fenced. Follow it with `settle`, however it ends. Resolves to a sentence for each thing that could not go along. */
  begin(services: Services, live: PlacedDatabase, other: PlacedDatabase): Promise<string[]>;
  /** For the database behind a route. Undoes an exchange that the catalog has not recorded. Safe to repeat. */
  settle(services: Services, live: PlacedDatabase): Promise<void>;
}
