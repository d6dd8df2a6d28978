import { query } from './postgres.js';
import type { RawLogin } from './raw-login.js';

const CLIENT_BACKENDS = "FROM pg_stat_activity WHERE usename ~ '_(read|write|admin)$'";

/** How many backends the proxies hold on a server, of those that meet `condition`. */
export async function countBackends(serverUrl: string, condition = 'true'): Promise<number> {
  return (await query(serverUrl, `SELECT count(*)::int ${CLIENT_BACKENDS} AND ${condition}`))[0].count;
}

/** The server's own id of the backend that runs it, where `pg_backend_pid()` gives the client's. */
export const REAL_PID = 'SELECT pid FROM pg_stat_get_activity(pg_backend_pid())';

export const SLEEPING = "wait_event = 'PgSleep'";

const TIMED_SLEEP = `
  SELECT concat_ws(' ', extract(epoch FROM statement_timestamp()), extract(epoch FROM clock_timestamp())) FROM pg_sleep(0.05)`;

/** Has each client run some short sleeps, and resolves to the most that ran at once, by the server's clock. */
export async function peakOfSleepers(clients: RawLogin[], rounds = 8) {
  const spans: number[][] = [];
  const work = clients.map(async (client) => {
    for (let round = 0; round < rounds; round++) spans.push((await client.query(TIMED_SLEEP))!.split(' ').map(Number));
  });
  await Promise.all(work);
  return Math.max(...spans.map(([moment]) => spans.filter(([from, to]) => from <= moment && moment < to).length));
}
