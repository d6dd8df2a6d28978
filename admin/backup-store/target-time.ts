import { z } from 'zod';

const TIME = /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d)(?:(:\d\d)(\.\d+)?)? ?(?:Z|UTC|([+-]\d\d)(?::?(\d\d))?)$/i;
const FRACTION_CHARS = '.000000'.length;

/**
 * An RFC 3339 time, or one as PostgreSQL prints it, in UTC. It stays text, because a Date would lose the microseconds
 * that tell two commits apart. Undefined if it is no time or names no zone.
 */
export function readTarget(given: string): string | undefined {
  const [, date, time, second = ':00', fraction = '', hours = '+00', minutes = '00'] = TIME.exec(given.trim()) ?? [];
  const seconds = z.iso.datetime({ offset: true }).safeParse(`${date}T${time}${second}${hours}:${minutes}`).data;
  return seconds && new Date(seconds).toISOString().replace('.000', fraction.slice(0, FRACTION_CHARS));
}
