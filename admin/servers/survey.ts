/** Keeps the catalog's view of servers fresh, so that lists and placement never have to ask a server. */
import { sql } from 'kysely';
import type { Server } from '../../shared/catalog/tables/core.js';
import { mapLimited } from '../../shared/concurrency.js';
import { withServer } from '../engines/postgres/servers/connections.js';
import type { Sweep } from '../jobs/job.js';
import type { Services } from '../services.js';
import { fenceOldCopies } from './fence.js';
import { cutOff } from './outages.js';
import { checkServer } from './reachability.js';

const SERVERS_AT_ONCE = 16;
/** Measuring reads a database's whole folder, so a large server is gone through a part at a time. */
const DATABASES_A_ROUND = 200;
/** A frozen server must not keep the others from being surveyed. */
const PATIENCE_MS = 10_000;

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

async function measure(services: Services, server: Server): Promise<void> {
  const due = await services.catalog
    .selectFrom('databases')
    .select('name')
    .where('server_id', '=', server.id)
    .where('drop_after', 'is', null)
    .where(sql<boolean>`(measured_at IS NULL OR measured_at < now() - interval '1 minute')`)
    .orderBy('measured_at', (order) => order.asc().nullsFirst())
    .limit(DATABASES_A_ROUND)
    .execute();
  const question = {
    text: 'SELECT name, pg_database_size(oid) AS bytes FROM unnest($1::text[]) name LEFT JOIN pg_database ON datname = name',
    values: [due.map(({ name }) => name)],
    query_timeout: PATIENCE_MS,
  };
  const { rows: sizes } = await withServer(services, server, (client) => client.query(question));
  if (sizes.length === 0) return;
  await sql`
    UPDATE databases SET size_bytes = size.bytes, measured_at = now()
    FROM json_to_recordset(${JSON.stringify(sizes)}) AS size (name text, bytes bigint)
    WHERE databases.name = size.name AND id IN (
      SELECT id FROM databases WHERE server_id = ${server.id} AND name = ANY(${due.map(({ name }) => name)})
      FOR NO KEY UPDATE SKIP LOCKED)`.execute(services.catalog);
}
