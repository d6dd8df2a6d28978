/** Asks the members of a PostgreSQL cluster which is the primary. Tenantry follows that one, and elects none. */

import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import { type Connection, connectClient } from './catalog.js';
import { primaryOf } from './primaries.js';
import type { Endpoint, ServerAddress } from './server-address.js';

const ASK_EVERY_MS = 200;
const PATIENCE_MS = 3_000;
const CANNOT_CONNECT_NOW = '57P03';

/** Each promotion begins a timeline. An upgrade starts those afresh, under an identifier that begins with its time. */
const STANDING = `
  SELECT system, CASE WHEN NOT pg_is_in_recovery() THEN system || left(pg_walfile_name(pg_current_wal_lsn()), 8) END AS term
  FROM lpad((pg_control_system()).system_identifier::text, 20, '0') system`;

interface Standing extends Endpoint {
  system: string;
  /** Null on a standby. */
  term: string | null;
}

/** Of two that both take writes, the one that was promoted later is the primary. */
export async function findPrimary(connection: Connection, cluster: ServerAddress): Promise<ServerAddress> {
  if (!cluster.hosts) return cluster;
  const outcomes = await Promise.allSettled(
    cluster.hosts.map(endpointOf).map(async (member) => {
      const client = await connectMember(connection, member);
      return ask(client, member).finally(() => client.end());
    }),
  );
  const answers = outcomes.flatMap((outcome) => (outcome.status === 'fulfilled' ? outcome.value : []));
  if (answers.length === 0) throw (outcomes[0] as PromiseRejectedResult).reason;
  if (new Set(answers.map(({ system }) => system)).size > 1) throw new Error('its hosts belong to different clusters');
  const [primary] = answers.sort((a, b) => ((a.term ?? '') > (b.term ?? '') ? -1 : 1));
  if (!primary?.term) throw Object.assign(new Error('none of its hosts is a primary'), { code: CANNOT_CONNECT_NOW });
  return primaryOf({ ...cluster, host: primary.host, port: primary.port, term: primary.term });
}

/** Keeps `primaryOf` true for a cluster, over a connection to each member, until the returned function is called. */
export function followPrimary(connection: Connection, onPromotion: (primary: ServerAddress) => void): () => void {
  const { cluster } = connection;
  if (!cluster?.hosts) return () => {};
  const stop = new AbortController();
  let announced = cluster.term;
  const note = ({ host, port, system, term }: Standing): void => {
    const known = primaryOf(cluster);
    // Another cluster that has come to answer at a standby's address must not get the writes.
    const isOurs = known.term?.startsWith(system) || (known.host === host && known.port === port);
    const primary = term && isOurs ? primaryOf({ ...cluster, host, port, term }) : known;
    if (primary.term !== announced) onPromotion(primary);
    announced = primary.term;
  };
  const watch = async (member: Endpoint): Promise<void> => {
    let client: pg.Client | undefined;
    while (!stop.signal.aborted) {
      try {
        client ??= await connectMember(connection, member);
        note(await ask(client, member));
      } catch {
        client?.connection.stream.destroy();
        client = undefined;
      }
      await sleep(ASK_EVERY_MS, undefined, { signal: stop.signal }).catch(() => {});
    }
    client?.connection.stream.destroy();
  };
  for (const member of cluster.hosts) void watch(endpointOf(member));
  return () => stop.abort();
}

function endpointOf(member: string): Endpoint {
  const colon = member.lastIndexOf(':');
  return { host: member.slice(0, colon), port: Number(member.slice(colon + 1)) };
}

function connectMember(connection: Connection, member: Endpoint): Promise<pg.Client> {
  // Not under the name of the process, whose sessions the job queue ends when it freezes.
  const own = {
    application_name: 'tenantry-primary',
    connectionTimeoutMillis: PATIENCE_MS,
    query_timeout: PATIENCE_MS,
  };
  return connectClient({ ...connection, ...member, ...own, cluster: undefined });
}

async function ask(client: pg.Client, member: Endpoint): Promise<Standing> {
  return { ...member, ...(await client.query(STANDING)).rows[0] };
}
