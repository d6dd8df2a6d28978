import { z } from 'zod';

const UNIT_SECONDS = { s: 1, m: 60, h: 3600, d: 86_400, w: 7 * 86_400, y: 365 * 86_400 };
const LONGEST_SECONDS = 100 * UNIT_SECONDS.y;

function secondsOf(text: string): number {
  const [, count, unit] = /^(\d{1,10})([smhdwy])$/.exec(text) ?? [];
  return Number(count) * UNIT_SECONDS[unit as keyof typeof UNIT_SECONDS];
}

export const lifespan = z
  .string()
  .max(40)
  .overwrite((text) => text.toLowerCase().replace(/\s/g, ''))
  .refine(
    (text) => text === 'forever' || (secondsOf(text) > 0 && secondsOf(text) <= LONGEST_SECONDS),
    'must be "forever", or a count with s, m, h, d, w or y, such as 90m or 7d, up to 100y',
  );

export function expiryAfter(span: string): Date | null {
  return span === 'forever' ? null : new Date(Date.now() + secondsOf(span) * 1000);
}
