/** For work on a server that has no locks of its own to lend. */
import { connectClient } from '../../shared/catalog/catalog.js';
import type { Services } from '../services.js';

export interface Locks {
  take(name: string): Promise<unknown>;
  tryTake(name: string): Promise<boolean>;
}

/** They last until `work` ends, or until another node takes over from this one. */
export async function withCatalogLocks<Result>(
  { catalogConnection, applicationName }: Services,
  work: (locks: Locks) => Promise<Result>,
): Promise<Result> {
  // Not from the pool, which `work` may need.
  let client: ReturnType<typeof connectClient> | undefined;
  const call = async (lock: string, name: string): Promise<boolean> => {
    client ??= connectClient({ ...catalogConnection, application_name: applicationName });
    return (await (await client).query(`SELECT ${lock}(hashtextextended($1, 0)) AS held`, [name])).rows[0].held;
  };
  try {
    return await work({
      take: (name) => call('pg_advisory_lock', name),
      tryTake: (name) => call('pg_try_advisory_lock', name),
    });
  } finally {
    await client?.then(
      (open) => open.end(),
      () => {},
    );
  }
}
