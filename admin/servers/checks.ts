import type { Services } from '../services.js';
import { type PlacedDatabase, withDatabase } from './connections.js';

const SUSPEND = `
  CREATE TEMP TABLE suspended AS SELECT oid, conbin FROM pg_constraint WHERE contype = 'c' AND oid >= 16384;
  CREATE TEMP TABLE anything (CHECK (true));
  UPDATE pg_constraint SET conbin = (SELECT conbin FROM pg_constraint WHERE conrelid = 'anything'::regclass)
  WHERE oid IN (SELECT oid FROM suspended)`;
const REINSTATE = `
  UPDATE pg_constraint SET conbin = suspended.conbin FROM suspended WHERE pg_constraint.oid = suspended.oid;
  DROP TABLE suspended, anything`;

/**
 * Has every CHECK of a table or domain pass while `load` runs. A row passed when it was written, and must be restored
 * even if it would not pass now, as under `CHECK (expires_at > now())`. No command does this and leaves a constraint
 * valid, so the catalog is changed. After a failure the database must be discarded.
 */
export function withoutChecks(services: Services, database: PlacedDatabase, load: () => Promise<void>): Promise<void> {
  return withDatabase(services, database, 'superuser', async (client) => {
    await client.query(SUSPEND);
    await load();
    await client.query(REINSTATE);
  });
}
