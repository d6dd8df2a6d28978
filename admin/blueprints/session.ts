import { setTimeout as sleep } from 'node:timers/promises';
import type { PlacedDatabase } from '../../shared/catalog/tables/core.js';
import type { Progress, SchemaSession } from '../engine/schema.js';
import { engineOf } from '../engine.js';
import type { Services } from '../services.js';

const LOCK_POLL_MS = 50;

export function withSession<Result>(
  services: Services,
  database: PlacedDatabase,
  work: (session: SchemaSession) => Promise<Result>,
): Promise<Result> {
  return engineOf(database.server).schema.tenants.withSession(services, database, work);
}

/** Waits until no other session may change the schema, and keeps others off it during `work`. */
export function withSchemaLock<Result>(
  services: Services,
  database: PlacedDatabase,
  work: (session: SchemaSession, progress: Progress) => Promise<Result>,
): Promise<Result> {
  return withSession(services, database, async (session) => {
    for (;;) {
      const progress = await session.tryLock();
      if (progress) return work(session, progress);
      await sleep(LOCK_POLL_MS);
    }
  });
}
