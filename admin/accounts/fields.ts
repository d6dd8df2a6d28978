import { z } from 'zod';
import { RANKS } from '../auth/ranks.js';
import { timestamp, word } from '../http/fields.js';

export const email = z
  .string()
  .trim()
  .toLowerCase()
  .max(254)
  .regex(/^[^\s@\p{C}]+@[^\s@\p{C}.]+(\.[^\s@\p{C}.]+)+$/u, 'must be an address such as name@example.com');

export const rank = word(RANKS);

export const invitationToken = z.string().trim().max(200).nullish();

/** A member of an organization, or of a project's team. */
export const memberReply = z.object({
  user_id: z.string(),
  email: z.string(),
  role: z.enum(RANKS),
  created_at: timestamp,
});
