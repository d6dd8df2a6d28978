import { type RawBuilder, sql } from 'kysely';
import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Verification } from '../../shared/catalog/tables/backups.js';
import { timestamp } from '../http/fields.js';

export const verifiedReply = z.object({
  verified_at: timestamp.nullable().describe('When it was last restored on trial; null if never, or if that failed'),
  verify_error: z.string().nullable(),
});

type LastVerification = Pick<Verification, 'error' | 'finished_at'>;

/** For each database, its last verification if that failed; with the `kind` and `owner_id` of its route. */
export const FAILING: RawBuilder<Verification> = sql`(
  SELECT failed.*, kind, owner_id FROM backup_verifications failed JOIN routes ON routes.id = route_id
  WHERE error IS NOT NULL AND NOT EXISTS (
    SELECT FROM backup_verifications WHERE route_id = failed.route_id AND finished_at > failed.finished_at))`;

export async function verifyErrorOf(catalog: Catalog, ownerId: string): Promise<string | null> {
  const failing = sql<LastVerification>`SELECT error FROM ${FAILING} failing WHERE owner_id = ${ownerId} ORDER BY finished_at DESC`;
  return (await failing.execute(catalog)).rows[0]?.error ?? null;
}

export function describeVerified(last: LastVerification | undefined): z.infer<typeof verifiedReply> {
  const verify_error = last?.error ?? null;
  return { verified_at: verify_error ? null : (last?.finished_at ?? null), verify_error };
}

/** By storage path. */
export async function verificationsOf(
  catalog: Catalog,
  backups: { id: string }[],
): Promise<Map<string, LastVerification>> {
  const ids = backups.map(({ id }) => id);
  const rows = catalog.selectFrom('backup_verifications').selectAll().where(sql<boolean>`backup_id = ANY(${ids})`);
  return new Map((await rows.execute()).map((row) => [row.key, row]));
}

/** A sentence for each database whose last verification failed, for the operator. */
export async function listVerifyFailures(catalog: Catalog, limit = 20): Promise<string[]> {
  const { rows } = await sql<{ name: string; key: string; error: string }>`
    SELECT project_id || '/' || name AS name, key, error FROM ${FAILING} failing JOIN routes ON routes.id = route_id
    ORDER BY finished_at DESC LIMIT ${limit}`.execute(catalog);
  return rows.map(({ name, key, error }) => `A backup of ${name} (${key}) failed its verification: ${error}`);
}
