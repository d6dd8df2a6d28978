import { sql } from 'kysely';
import type { Runtime } from '../../shared/runtime.js';

/** Sends each `topic:text` to the change feed of every process, in one transaction. Never rejects. */
export async function announce({ catalog, log }: Runtime, payloads: string[]): Promise<void> {
  await sql`SELECT pg_notify('tenantry_changes', payload) FROM unnest(${payloads}::text[]) payload`
    .execute(catalog)
    .catch((err: unknown) => log.warn({ err }, 'cannot pass a message to other processes'));
}
