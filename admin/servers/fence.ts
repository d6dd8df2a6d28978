/** Closes the old copies on a server that was evacuated and has come back. A superuser can still read them. */
import type { Server } from '../../shared/catalog/tables/core.js';
import { superuserLogin } from '../engines/postgres/servers/connections.js';
import { briefly } from '../engines/postgres/servers/probe.js';
import type { Services } from '../services.js';

/** A database's login roles begin with its name. */
const STATEMENTS = `
  SELECT format('ALTER ROLE %I NOLOGIN', rolname) AS statement FROM pg_roles
  WHERE rolcanlogin AND substring(rolname FROM '^td_[0-9a-f]+') = ANY($1)
  UNION ALL SELECT format('ALTER DATABASE %I SET default_transaction_read_only = on', datname) FROM pg_database
  WHERE datname = ANY($1) AND NOT EXISTS (SELECT FROM pg_db_role_setting
    WHERE setdatabase = pg_database.oid AND setrole = 0 AND 'default_transaction_read_only=on' = ANY(setconfig))`;
const END_SESSIONS = `
  SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE substring(usename FROM '^td_[0-9a-f]+') = ANY($1)`;

/** Looks each time, since the server may come back from an older image of its disk. */
export async function fenceOldCopies(services: Services, server: Server): Promise<void> {
  const { catalog } = services;
  const copies = catalog.selectFrom('evacuations').select('database_name').where('server_id', '=', server.id);
  const names = (await copies.where('status', '!=', 'left').execute()).map((copy) => copy.database_name);
  await briefly(superuserLogin(services, server), async (client) => {
    const { rows } = await client.query<{ statement: string }>(STATEMENTS, [names]);
    if (rows.length > 0) await client.query(rows.map(({ statement }) => statement).join(';'));
    await client.query(END_SESSIONS, [names]);
  });
  if (server.fenced) return;
  await catalog.updateTable('servers').set({ fenced: true }).where('id', '=', server.id).execute();
  services.log.warn({ server: server.id }, 'an evacuated server is back, and has been fenced');
}
