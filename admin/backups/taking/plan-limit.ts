import { sql } from 'kysely';
import type { Catalog } from '../../../shared/catalog/catalog.js';
import { plural } from '../../../shared/client/plural.js';
import { ApiError } from '../../../shared/errors.js';
import { planOf } from '../../auth/plans.js';

const HOUR_SECONDS = 3_600;

/** Throws the 429 unless the project may take another manual backup. Insert it in the same transaction. */
export async function requireBackupAllowance(transaction: Catalog, projectId: string): Promise<void> {
  const limit = (await planOf(transaction, projectId)).backups_per_hour;
  if (limit === null) return;
  await sql`SELECT pg_advisory_xact_lock(hashtext(${`manual backups of ${projectId}`}))`.execute(transaction);
  const { rows } = await sql<{ wait: number }>`
    SELECT ceil(extract(epoch FROM created_at - now()))::int + ${HOUR_SECONDS} AS wait FROM backups
    WHERE charged_to = ${projectId} AND status <> 'failed' AND created_at > now() - interval '1 hour'
    ORDER BY created_at DESC LIMIT ${limit}`.execute(transaction);
  if (rows.length < limit) return;
  const seconds = Math.min(rows.at(-1)?.wait ?? HOUR_SECONDS, HOUR_SECONDS);
  const message = `This project's plan allows ${plural(limit, 'manual backup')} an hour; try again in ${plural(seconds, 'second')}.`;
  throw new ApiError('rate_limited', message, {}, { 'Retry-After': String(seconds) });
}
