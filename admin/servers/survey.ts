/** Keeps the catalog's view of servers fresh, so that lists and placement never have to ask a server. */

import { sql } from 'kysely';
import type { Server } from '../../shared/catalog/tables/core.js';
import { mapLimited } from '../../shared/concurrency.js';
import { engineOf } from '../engine.js';
import type { Sweep } from '../jobs/job.js';
import type { Services } from '../services.js';
import { cutOff } from './outages.js';
import { checkServer } from './reachability.js';

const SERVERS_AT_ONCE = 16;
/** Measuring reads a database's whole folder, so a large server is gone through a part at a time. */
const DATABASES_A_ROUND = 200;
/** A frozen server must not keep the others from being surveyed. */
const PATIENCE_MS = 10_000;

/** A tenant with a cap is measured at every round while it is busy. */
const MAY_PASS_CAP = sql`EXISTS (SELECT FROM routes JOIN query_counters ON tenant_id = routes.owner_id
  WHERE database_id = databases.id AND (settings ->> 'max_storage_mb')::int > 0
    AND last_query_at > measured_at - interval '15 seconds')`;

export const surveyServers: Sweep = {
  name: 'servers.survey',
  everyMs: 5_000,
  async run(services): Promise<void> {
    const servers = services.catalog.selectFrom('servers').selectAll().where('status', 'in', ['active', 'draining']);
    await mapLimited(await servers.execute(), SERVERS_AT_ONCE, (server) => survey(services, server));
  },
};

async function survey(services: Services, server: Server): Promise<void> {
  const outage = await checkServer(services, server);
  // Only once it has lasted a round: a server that is merely slow finishes its work.
  if (outage === 'hung' && server.outage) cutOff(server.address);
  if (outage || (server.home_id && server.home_id !== services.homeId)) return;
  try {
    await (server.evacuated_at ? fenceOldCopies : measure)(services, server);
  } catch (error) {
    if (!services.signal.aborted)
      services.log.warn({ err: error, server: server.id }, 'a server could not be surveyed');
  }
}

/** On a server that was evacuated and is back. It looks each time, since that may be from an older image of its disk. */
async function fenceOldCopies(services: Services, server: Server): Promise<void> {
  const { catalog } = services;
  const copies = catalog.selectFrom('evacuations').select('database_name').where('server_id', '=', server.id);
  const names = (await copies.where('status', '!=', 'left').execute()).map((copy) => copy.database_name);
  await engineOf(server).databases.fenceForGood(services, server, names);
  if (server.fenced) return;
  await catalog.updateTable('servers').set({ fenced: true }).where('id', '=', server.id).execute();
  services.log.warn({ server: server.id }, 'an evacuated server is back, and has been fenced');
}

async function measure(services: Services, server: Server): Promise<void> {
  const due = await services.catalog
    .selectFrom('databases')
    .select('name')
    .where('server_id', '=', server.id)
    .where('drop_after', 'is', null)
    .where(sql<boolean>`(measured_at IS NULL OR measured_at < now() - interval '1 minute' OR ${MAY_PASS_CAP})`)
    .orderBy('measured_at', (order) => order.asc().nullsFirst())
    .limit(DATABASES_A_ROUND)
    .execute();
  if (due.length === 0) return;
  const sizes = await engineOf(server).databases.measure(services, server, due, PATIENCE_MS);
  await sql`
    UPDATE databases SET size_bytes = size.bytes, measured_at = now()
    FROM json_to_recordset(${JSON.stringify(sizes)}) AS size (name text, bytes bigint)
    WHERE databases.name = size.name AND id IN (
      SELECT id FROM databases WHERE server_id = ${server.id} AND name = ANY(${due.map(({ name }) => name)})
      FOR NO KEY UPDATE SKIP LOCKED)`.execute(services.catalog);
}
