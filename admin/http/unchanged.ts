/** `expected_updated_at`: saving what one has read must not undo what someone else has saved since. */
import { type RawBuilder, sql } from 'kysely';
import { ApiError } from '../../shared/errors.js';

export function requireUnchanged(what: string, updated_at: Date, expected: Date | undefined): void {
  if (!expected || expected.getTime() === updated_at.getTime()) return;
  const message = `Someone changed ${what} meanwhile, so nothing was saved; look at the new values, and save again.`;
  throw new ApiError('conflict', message, { reason: 'changed_since_review', updated_at });
}

/** Now, but later than `previous` even in a reply, which gives times to the millisecond. */
export function timeAfter(previous: Date): RawBuilder<Date> {
  return sql`greatest(now(), ${previous}::timestamptz + interval '1 millisecond')`;
}
