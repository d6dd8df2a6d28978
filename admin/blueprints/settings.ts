import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import type { RouteSettings } from '../../shared/catalog/route-settings.js';
import { withDefaults } from '../../shared/catalog/route-settings.js';
import { DESCRIPTORS } from '../../shared/engines/index.js';
import { engineOf } from '../engine.js';
import { invalidInput } from '../http/input.js';

export const databaseName = z.literal(DESCRIPTORS.map(({ database }) => database));

const MAX_PATTERNS = 100;
const ttl = z.int().min(0).max(315_360_000);

const commonFields = z.object({
  query_timeout_ms: z.int().min(0).max(86_400_000),
  max_rows_per_query: z.int().min(1).max(10_000_000),
  max_connections: z.int().min(1).max(100_000),
  pool_size: z.int().min(1).max(1000),
  limit_wire_rows: z.boolean(),
  allow_temp_objects: z.boolean(),
  max_storage_mb: z.int().min(0).max(100_000_000),
});

export const settingsFields = commonFields.extend({
  allow_new_collections: z.boolean(),
  default_ttl: ttl,
  patterns: z
    .record(z.string().min(1).max(200), z.strictObject({ ttl }))
    .refine((patterns) => Object.keys(patterns).length <= MAX_PATTERNS, `must have at most ${MAX_PATTERNS} entries`),
  max_keys: z.int().min(0).max(1_000_000_000),
  max_memory_mb: z.int().min(4).max(1_000_000),
});

/** For a request, in which a misspelt setting must not pass unnoticed. */
export function onlySettings<Shape extends z.ZodRawShape>(shape: Shape): z.ZodObject<Shape, z.core.$strict> {
  return z.strictObject(shape, {
    error: (issue) =>
      issue.code === 'unrecognized_keys'
        ? `there is no setting ${issue.keys.join(', ')}; use ${Object.keys(shape).join(', ')}`
        : undefined,
  });
}

/** Refuses a setting that none of these databases' engines has. */
export function requireMeaning(names: string[], places: { engine: string }[]): void {
  const descriptors = [...new Set(places.map((place) => engineOf(place).descriptor))];
  const known: string[] = [...new Set(descriptors.flatMap(({ settings }) => settings))];
  const foreign = names.find((name) => !known.includes(name));
  const engines = descriptors.map(({ database }) => database).join(' or ');
  if (foreign) throw invalidInput({ path: [foreign], message: `means nothing to ${engines}; use ${known.join(', ')}` });
}

/** Every reply has the common settings. It has another only if that has a meaning for the engine. */
export const shownSettings = settingsFields.partial().extend(commonFields.shape);

export function showSettings(place: { engine: string }, stored: Partial<RouteSettings>): z.infer<typeof shownSettings> {
  const shown: string[] = [...Object.keys(commonFields.shape), ...engineOf(place).descriptor.settings];
  const settings = Object.entries(withDefaults(stored)).filter(([name]) => shown.includes(name));
  return Object.fromEntries(settings) as z.infer<typeof shownSettings>;
}

/** Settings are no entries of the queue, so a diff names those that changed among its warnings. */
export function settingWarnings(
  before: Partial<RouteSettings>,
  after: Partial<RouteSettings>,
  withdrawn: string[],
): string[] {
  const [old, next] = [withDefaults(before), withDefaults(after)];
  return changedSettings(before, after).map((name) => {
    const change = `The setting ${name} changes from ${JSON.stringify(old[name])} to ${JSON.stringify(next[name])}.`;
    return withdrawn.includes(name) ? `${change} That was withdrawn: set it back, or set it again to keep it.` : change;
  });
}

export function changedSettings(
  before: Partial<RouteSettings>,
  after: Partial<RouteSettings>,
): (keyof RouteSettings)[] {
  const [old, next] = [withDefaults(before), withDefaults(after)];
  return (Object.keys(next) as (keyof RouteSettings)[]).filter((name) => !isDeepStrictEqual(old[name], next[name]));
}

export function sameSettings(a: Partial<RouteSettings>, b: Partial<RouteSettings>): boolean {
  return isDeepStrictEqual(withDefaults(a), withDefaults(b));
}
