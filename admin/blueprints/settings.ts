import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import type { RouteSettings } from '../../shared/catalog/route-settings.js';
import { withDefaults } from '../../shared/catalog/route-settings.js';
import { DESCRIPTORS } from '../../shared/engines/index.js';

export const databaseName = z.literal(DESCRIPTORS.map(({ database }) => database));

export const settingsFields = z.object({
  query_timeout_ms: z.int().min(0).max(86_400_000),
  max_rows_per_query: z.int().min(1).max(10_000_000),
  max_connections: z.int().min(1).max(100_000),
  pool_size: z.int().min(1).max(1000),
  limit_wire_rows: z.boolean(),
  allow_temp_objects: z.boolean(),
});

export function sameSettings(a: Partial<RouteSettings>, b: Partial<RouteSettings>): boolean {
  return isDeepStrictEqual(withDefaults(a), withDefaults(b));
}
