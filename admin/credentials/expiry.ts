import { ApiError } from '../../shared/errors.js';
import type { Principal } from '../auth/principal.js';
import { timeInput } from '../http/fields.js';

export const expiryInput = timeInput.refine((time) => time.getTime() > Date.now(), 'must lie in the future').nullish();

/** A key that expires cannot outlive itself through a key or token that it mints. */
export function boundedExpiry({ key }: Principal, asked: Date | null | undefined): Date | null {
  if (key?.expires_at && asked && asked > key.expires_at) {
    const end = key.expires_at.toISOString();
    throw new ApiError('forbidden', `The expiry must not be after ${end}, when the calling key expires.`, {
      reason: 'outlives_caller',
      expires_at: end,
    });
  }
  return asked ?? key?.expires_at ?? null;
}
