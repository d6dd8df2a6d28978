import type pg from 'pg';
import { ownSettings } from '../../../../shared/catalog/own-sessions.js';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { loginRole } from '../../../../shared/engines/postgres/roles.js';
import type { Services } from '../../../services.js';
import { fenceAgent } from '../databases/fence.js';
import { UNCAPTURED } from '../databases/move-objects.js';
import { connectDatabase } from '../servers/connections.js';

/** One end of a move, connected ahead of the pause. Even planning a query can run a user's function, so only `agent` touches users' tables. */
export interface Side {
  database: PlacedDatabase;
  superuser: pg.Client;
  agent: pg.Client;
  agentPid: number;
}

/** Both sides print values alike, and in full, whatever their servers' defaults. */
const SESSION = `
  SET DateStyle = ISO; SET IntervalStyle = postgres; SET TimeZone = UTC; SET extra_float_digits = 3;
  SET bytea_output = hex; SET xmloption = content; SET jit = off;`;

/** A subscription's text holds a password. */
const UNLOGGED = 'SET log_statement = none; SET log_min_error_statement = panic; SET log_min_duration_statement = -1;';

/** Either end of a held copy is `held`, which takes no superuser. */
export async function withSide<Result>(
  services: Services,
  database: PlacedDatabase,
  end: 'source' | 'target' | 'held',
  work: (side: Side) => Promise<Result>,
): Promise<Result> {
  const superuser = await connectDatabase(services, database, 'superuser');
  let agent: pg.Client | undefined;
  try {
    if (end !== 'held') await superuser.query(`${SESSION} ${UNCAPTURED} ${UNLOGGED} SET synchronous_commit = on`);
    // Rows that are copied must fire no trigger. Only a superuser can say so, and a role's defaults count as one's word.
    const role = `ALTER ROLE ${loginRole(database.name, 'agent')}`;
    if (end === 'target') await superuser.query(`${role} SET session_replication_role = replica`);
    agent = await connectDatabase(services, database, 'agent');
    if (end === 'target') await superuser.query(`${role} RESET session_replication_role`);
    // `flushLog` makes the target's writes durable, all at once.
    await agent.query(`${SESSION} SET synchronous_commit = off`);
    const { pid } = (await agent.query('SELECT pg_backend_pid() AS pid')).rows[0];
    return await work({ database, superuser, agent, agentPid: pid });
  } finally {
    await Promise.all([superuser.end(), agent?.end()]);
  }
}

/** Fences the control plane's other work off the source. Resolves to false if some is under way. */
export function fenceOthers(services: Services, source: Side): Promise<boolean> {
  return fenceAgent(services, source.database, source.agentPid);
}

/** For a role whose sessions the server opens by itself, as replication's are. */
export function ownSettingsSql(role: string, major: number): string {
  const settings = Object.entries({ ...ownSettings(major), xmloption: 'content' });
  return settings.map(([name, value]) => `ALTER ROLE ${role} SET ${name} = '${value}';`).join('');
}

/** Resolves to a position in the server's log that is on disk, and lies after all that has committed so far. */
export async function flushLog({ superuser }: Side): Promise<string> {
  return (await superuser.query("SELECT pg_logical_emit_message(true, 'tenantry', '') AS position")).rows[0].position;
}

/** The first row of each statement, in one round trip. */
export async function firstRows<Row extends pg.QueryResultRow>(
  client: pg.Client,
  statements: string[],
): Promise<Row[]> {
  if (statements.length === 0) return [];
  return [await client.query<Row>(statements.join(';'))].flat().map(({ rows }) => rows[0] as Row);
}
