import { z } from 'zod';

/** A time in a reply. JSON writes a Date as RFC 3339. */
export const timestamp = z.date();

/** A time in a request, which must name its zone. */
export const timeInput = z.iso
  .datetime({ offset: true, error: 'must be an RFC 3339 time with a zone, such as 2030-01-31T12:00:00Z' })
  .transform((text) => new Date(text))
  .refine((time) => time.getUTCFullYear() <= 9999, 'must lie before the year 10000');

/** A name that people choose and read. */
export const label = z
  .string()
  .trim()
  .min(1, 'must not be empty')
  .max(200, 'must be at most 200 characters')
  .regex(/^\P{Cc}*$/u, 'must not hold control characters');

/** A yes or no in a query string. */
export const flag = z.stringbool({ error: 'must be true or false' });

/** One of a few words, in any letter case and with stray spaces. */
export function word<const Options extends readonly [string, ...string[]]>(
  options: Options,
): z.ZodType<Options[number]> {
  const canonical = (given: unknown): unknown =>
    options.find((option) => typeof given === 'string' && option.toLowerCase() === given.trim().toLowerCase()) ?? given;
  return z.preprocess(canonical, z.enum(options, { error: `must be one of ${options.join(', ')}` }));
}

export function isUuid(text: string): boolean {
  return z.guid().safeParse(text).success;
}

/** A connection string's parts, as replies give them. */
export const connectionParts = z.object({
  host: z.string(),
  port: z.number(),
  database: z.string(),
  user: z.string(),
  password: z.string().describe('Empty for a connected app'),
});

export const connectionStrings = z.object({
  connection_string: z.string(),
  direct_connection_string: z.string().describe('The same as connection_string, for an engine with one port'),
  tls: z.string().optional().describe('How to turn TLS on, if the connection string cannot say it'),
});
