/** A database is rebuilt only once no proxy can still send clients to its old copy, should the server come back. */
import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import type { Catalog } from '../../../shared/catalog/catalog.js';
import type { Services } from '../../services.js';

const PATIENCE_MS = 5_000;
const POLL_MS = 100;
/** The first may have been on its way already. */
const BEATS_TO_HEAR = 2;

/** Until when a proxy that is cut off from the catalog may go by the routes that it remembers. */
export async function lostProxiesRouteUntil({ catalog, config }: Services): Promise<Date | null> {
  const { rows } = await sql<{ until: Date }>`
    SELECT max(lost_at) + ${config.catalogGraceMs} * interval '1 ms' AS until FROM lost_proxies
    HAVING max(lost_at) + ${config.catalogGraceMs} * interval '1 ms' > now()`.execute(catalog);
  return rows[0]?.until ?? null;
}

/** Lets the rebuilding of a server's held databases begin, if every proxy turns out to know of the holds. */
export async function releaseOnceHeard(services: Services, serverId: string): Promise<void> {
  const { catalog } = services;
  const rows = catalog.selectFrom('evacuations').select('database_id').where('server_id', '=', serverId);
  const held = (await rows.where('status', '=', 'waiting').execute()).map((row) => row.database_id);
  if (held.length === 0 || !(await allHaveBeaten(services)) || (await lostProxiesRouteUntil(services))) return;
  await catalog
    .updateTable('evacuations')
    .set({ status: 'rebuilding' })
    .where('server_id', '=', serverId)
    .where('status', '=', 'waiting')
    .where(sql<boolean>`database_id = ANY(${held})`)
    .execute();
}

/** Every proxy writes to the catalog each second. One that has stopped doing so is soon counted as lost. */
async function allHaveBeaten({ catalog, signal }: Services): Promise<boolean> {
  const before = new Map((await readBeats(catalog)).map(({ id, beat }) => [id, beat]));
  for (const deadline = performance.now() + PATIENCE_MS; performance.now() < deadline; ) {
    await sleep(POLL_MS, undefined, { signal });
    const beats = await readBeats(catalog);
    if (beats.every(({ id, beat }) => beat >= (before.get(id) ?? -Infinity) + BEATS_TO_HEAR)) return true;
  }
  return false;
}

async function readBeats(catalog: Catalog): Promise<{ id: string; beat: number }[]> {
  return (await sql<{ id: string; beat: number }>`SELECT id, beat FROM proxy_nodes`.execute(catalog)).rows;
}
