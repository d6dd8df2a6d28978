/** The times to which a tenant can be recovered. */

import { sql } from 'kysely';
import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import { ApiError } from '../../shared/errors.js';
import type { ArchivedDatabase } from '../engine/recovery.js';
import { timestamp } from '../http/fields.js';
import { readTarget } from './target-time.js';

export const windowReply = z.object({ earliest: timestamp, latest: timestamp }).nullable();

export const NO_ARCHIVE =
  'Its server gives no log, and so keeps no archive; it can be rolled back to a backup, but not recovered to a point in time.';

/** A period of time for which one archive holds the database that stood behind a route. */
export interface Period extends ArchivedDatabase {
  route_id: string;
  home_id: string | null;
  earliest: Date;
  latest: Date;
}

/** The periods of each of a tenant's routes, oldest first. */
export type Coverage = Period[][];

export async function readCoverage(catalog: Catalog, tenantId: string, routeId?: string | null): Promise<Coverage> {
  const all = await catalog.selectFrom('routes').select('id').where('owner_id', '=', tenantId).execute();
  const routes = all.filter(({ id }) => !routeId || id === routeId);
  // An open archive reaches to the present, since recovery fetches the rest of the WAL from the server.
  // A Date has milliseconds only, and must not round the earliest time down to one that is too early.
  const { rows } = await sql<Period>`
    SELECT route_id, name, sealed_secret, archive.id AS archive_id, home_id,
      date_trunc('milliseconds', greatest(since, base.usable_from) + interval '999 microseconds') AS earliest,
      least(until, CASE WHEN ended_at IS NULL THEN clock_timestamp() ELSE complete_until END) AS latest
    FROM wal_archives archive
    JOIN route_history USING (server_id)
    JOIN LATERAL (SELECT min(usable_from) AS usable_from FROM base_backups WHERE archive_id = archive.id) base
      ON base.usable_from IS NOT NULL
    WHERE tenant_id = ${tenantId}
    ORDER BY earliest`.execute(catalog);
  return routes.map(({ id }) => rows.filter((row) => row.route_id === id && row.earliest <= row.latest));
}

/** From the first to the last time that every route has. A move or a long failure may have left a gap within. */
export function describeWindow(coverage: Coverage): z.infer<typeof windowReply> {
  const earliest = Math.max(...coverage.map((periods) => Math.min(...periods.map((one) => +one.earliest))));
  const latest = Math.min(...coverage.map((periods) => Math.max(...periods.map((one) => +one.latest))));
  const exists = coverage.length > 0 && earliest <= latest;
  return exists ? { earliest: new Date(earliest), latest: new Date(latest) } : null;
}

/** One period for each route, unless one of them has none at that time. */
export function periodsAt(coverage: Coverage, time: Date): Period[] | undefined {
  const found = coverage.map((periods) => periods.findLast((one) => one.earliest <= time && time <= one.latest));
  return found.length > 0 && found.every((period) => period !== undefined) ? found : undefined;
}

/** The time as RFC 3339 text, with its periods. Throws unless the tenant, or that route of it, can be taken back to it. */
export async function requireCovered(
  catalog: Catalog,
  tenantId: string,
  routeId: string | undefined,
  given: string,
): Promise<{ target: string; periods: Period[] }> {
  const coverage = await readCoverage(catalog, tenantId, routeId);
  const target = readTarget(given);
  const periods = target && periodsAt(coverage, new Date(target));
  if (periods) return { target, periods };
  const window = describeWindow(coverage);
  const servers = await catalog.selectFrom('servers').select('lacks').where('tenant_id', '=', tenantId).execute();
  if (servers.some(({ lacks }) => lacks.includes('recovery')))
    throw new ApiError('bad_request', NO_ARCHIVE, { reason: 'no_archive' });
  const advice = window
    ? `choose a time in the recovery window, from ${window.earliest.toISOString()} to ${window.latest.toISOString()}`
    : 'the recovery window is empty until the first base backup has finished';
  const fault = faultOf(target, window);
  throw new ApiError('bad_request', `timestamp: ${fault}; ${advice}.`, {
    reason: 'time_not_recoverable',
    fault,
    window,
  });
}

function faultOf(target: string | undefined, window: ReturnType<typeof describeWindow>): string {
  if (!target) return 'must be an RFC 3339 time with a zone, such as 2030-01-31T12:00:00Z';
  const time = new Date(target);
  if (time > new Date()) return 'is in the future';
  if (!window || time < window.earliest) return 'is before the window';
  return 'falls in a gap of the archive, left by a move or a long failure';
}
