/** What all databases of a PostgreSQL server share, and how to find the clients that are using it up. */

import type pg from 'pg';
import { WireError } from '../../../../shared/engines/postgres/sqlstate.js';
import { codeOf } from '../../../../shared/errors.js';

export type Cause = 'locks' | 'blocking' | 'temp' | 'queue' | 'queue-direct';

export interface Overuse {
  cause: Cause;
  backendPids: number[];
}

interface Consequence {
  resource: string;
  error: WireError;
  /** Spares all but those whose backends are known to listen, or could do so unknown. */
  only?: 'listening' | 'direct';
}

const OUT_OF_MEMORY = '53200';
const MAX_BLOCKING_MS = 500;
const MEASURE_TEMP_EVERY_MS = 1_000;
/** Parts of the notification queue, which holds 8 GB unless the server says otherwise. */
const QUEUE_USAGE = { listening: 1 / 64, direct: 1 / 8 };

/** `pg_stat_activity` would lock shared catalogs, for which a full lock table has no room. */
const CLIENTS = `(
  SELECT * FROM pg_stat_get_activity(NULL)
  WHERE backend_type = 'client backend' AND pg_get_userbyid(usesysid) ~ '^td_[0-9a-f]+_(read|write|admin|command)$')`;
const room = (setting: string): string =>
  `current_setting('${setting}')::int * current_setting('max_connections')::int`;
const LOCK_TABLES = [
  { condition: "mode <> 'SIReadLock' AND NOT fastpath", room: room('max_locks_per_transaction') },
  { condition: "mode = 'SIReadLock'", room: room('max_pred_locks_per_transaction') },
];

const GLANCE = `
  SELECT ARRAY[${LOCK_TABLES.map(({ condition, room }) => `count(*) FILTER (WHERE ${condition})::float8 / (${room})`)}] AS use,
    bool_or(NOT granted AND database = 0) AS waiting, pg_notification_queue_usage() AS queue
  FROM pg_locks`;

/**
 * The largest holders in the database that holds most. The table has room for two holders of each lock. Nobody is
 * blamed while nearly all of it is the control plane's, as in a dump of a huge schema.
 */
const lockHoldersSql = ({ condition, room }: (typeof LOCK_TABLES)[number], isFull: boolean): string => `
  WITH locks AS (SELECT * FROM pg_locks WHERE ${condition}),
    holders AS (SELECT pid, datid, count(*) FROM locks JOIN ${CLIENTS} client USING (pid) GROUP BY pid, datid),
    worst AS (SELECT datid, avg(count) FROM holders GROUP BY datid ORDER BY sum(count) DESC LIMIT 1)
  SELECT pid FROM holders JOIN worst USING (datid)
  WHERE count >= avg AND (SELECT sum(count) FROM holders) > ${room} / 4 AND (
    SELECT greatest(count(*), sum(holders) / 2) FROM (
      SELECT count(*) AS holders FROM locks GROUP BY database, relation, page, tuple, classid, objid, objsubid) one
  ) > ${isFull ? 0 : room}`;

/** Holders of a lock on something of the whole server, such as NOTIFY takes, for which another database waits. */
const BLOCKERS = `
  WITH locks AS (SELECT * FROM pg_locks WHERE database = 0)
  SELECT DISTINCT holder.pid, held.virtualtransaction AS transaction
  FROM locks wanted JOIN pg_stat_get_activity(NULL) waiter USING (pid)
  JOIN locks held ON held.granted AND (held.relation, held.classid, held.objid) IS NOT DISTINCT FROM
    (wanted.relation, wanted.classid, wanted.objid) AND held.pid = ANY (pg_blocking_pids(wanted.pid))
  JOIN ${CLIENTS} holder ON holder.pid = held.pid AND holder.datid IS DISTINCT FROM waiter.datid
  WHERE NOT wanted.granted AND coalesce(holder.wait_event, '') !~* '^(wal|syncrep)'`;

/** A backend reads the notification queue only between transactions, and only while its client reads. */
const STALLED = `
  SELECT pid FROM ${CLIENTS} client WHERE xact_start < now() - interval '1 s' OR wait_event = 'ClientWrite'`;

const SPILLED = `
  SELECT datid, sum(size)::int8 AS bytes, array_agg(DISTINCT pid) AS pids
  FROM pg_ls_tmpdir() JOIN pg_stat_get_activity(NULL) ON name LIKE 'pgsql_tmp' || pid || '.%'
  WHERE pid IN (SELECT pid FROM ${CLIENTS} client) GROUP BY datid`;

/** The files of temporary tables do not show whose they are, so all who could have made them are named. */
const TEMP_TABLES = `
  SELECT datid, pids, (
    SELECT sum((pg_stat_file(format('base/%s/%s', datid, file), true)).size)::int8
    FROM pg_ls_dir('base/' || datid, true, false) file WHERE file LIKE 't%') AS bytes
  FROM (
    SELECT datid, array_agg(pid) AS pids FROM ${CLIENTS} client
    WHERE has_database_privilege(usesysid, datid, 'TEMP') GROUP BY datid) makers`;
/** A managed server does not allow it. */
const READS_FILES = "SELECT has_function_privilege('pg_ls_dir(text, bool, bool)', 'EXECUTE') AS allowed";

/**
 * Locks that are held only to be given up, so that a full table has room for those of the search. A part goes at a
 * time, since the next client may fill the table before they are all taken again.
 */
const BALLAST = { parts: 8, locks: 8 };
const ballastSql = (action: 'lock' | 'unlock', part: number): string => `
  SELECT count(pg_advisory_${action}(pg_backend_pid(), ${part * BALLAST.locks} + n)) FROM generate_series(1, ${BALLAST.locks}) n`;
/** Fails if the table is full. The settings give its size only roughly. */
const TRY_LOCKS = `
  SELECT count(pg_advisory_xact_lock(pg_backend_pid(), -n)) FROM generate_series(1, ${2 * BALLAST.parts * BALLAST.locks}) n`;

const because = (resource: string, sqlstate: string, cause: string, hint: string): Consequence => ({
  resource,
  error: new WireError(sqlstate, `terminating connection: ${cause}`, hint),
});
const QUEUE = because(
  'notification queue',
  '54000',
  "it keeps the server's notification queue from emptying",
  'Read from a listening connection, and keep its transactions short.',
);
export const CAUSES: Record<Cause, Consequence> = {
  locks: because(
    'lock table',
    '53200',
    "it holds too much of the server's lock table",
    'Hold fewer locks at once. An advisory lock in a WHERE clause is taken for every row that is looked at.',
  ),
  blocking: because(
    'server-wide lock',
    '55P03',
    'it holds a lock that other databases wait for',
    'Use shorter transactions.',
  ),
  temp: because(
    'temporary space',
    '53400',
    "its database's temporary files or tables take too much of the server's disk",
    'The operator can raise TENANTRY_TEMP_LIMIT_MB.',
  ),
  queue: { ...QUEUE, only: 'listening' },
  'queue-direct': { ...QUEUE, only: 'direct' },
};

/** The checks of one server, over a superuser's connection that stays open: a full lock table admits no login. */
export class OveruseChecks {
  #ballastParts = 0;
  /** When each blocking transaction was first seen. */
  #blockers = new Map<string, number>();
  #tempBytes = new Map<string, number>();
  #tempMeasuredAt = 0;
  #readsFiles: boolean | undefined;

  constructor(
    private readonly client: pg.Client,
    private readonly tempLimitBytes: number,
  ) {}

  /** Stops at the first kind that it finds. One cheap query is all that it takes while nothing is wrong. */
  async find(now: number): Promise<Overuse | undefined> {
    const glance = await this.#query<{ use: number[]; waiting: boolean; queue: number }>(GLANCE);
    const { use, waiting, queue } = glance[0] as (typeof glance)[number];
    const isFull = (use[0] ?? 0) > 1 / 4 && !(await this.#succeeds(TRY_LOCKS));
    for (const [index, table] of LOCK_TABLES.entries()) {
      const full = isFull && index === 0;
      const backendPids = full || (use[index] ?? 0) > 1 ? await this.#pids(lockHoldersSql(table, full)) : [];
      if (backendPids.length > 0) return { cause: 'locks', backendPids };
    }
    while (
      !isFull &&
      this.#ballastParts < BALLAST.parts &&
      (await this.#succeeds(ballastSql('lock', this.#ballastParts)))
    ) {
      this.#ballastParts++;
    }
    return (await this.#findBlockers(waiting, now)) ?? (await this.#findTemp(now)) ?? this.#findStalled(queue);
  }

  /** Gives up ballast until the lock table has room for the query. */
  async #query<Row extends pg.QueryResultRow>(text: string): Promise<Row[]> {
    try {
      return (await this.client.query<Row>(text)).rows;
    } catch (error) {
      if (codeOf(error) !== OUT_OF_MEMORY || this.#ballastParts === 0) throw error;
      await this.client.query(ballastSql('unlock', --this.#ballastParts));
      return this.#query(text);
    }
  }

  /** False when the lock table has no room for it. */
  #succeeds(text: string): Promise<boolean> {
    return this.client.query(text).then(
      () => true,
      (error: unknown) => (codeOf(error) === OUT_OF_MEMORY ? false : Promise.reject(error)),
    );
  }

  async #findBlockers(anyoneWaits: boolean, now: number): Promise<Overuse | undefined> {
    const rows = anyoneWaits ? (await this.client.query<{ pid: number; transaction: string }>(BLOCKERS)).rows : [];
    const since = new Map(rows.map(({ transaction }) => [transaction, this.#blockers.get(transaction) ?? now]));
    this.#blockers = since;
    const overdue = rows.filter(({ transaction }) => now - (since.get(transaction) ?? now) > MAX_BLOCKING_MS);
    if (overdue.length === 0) return undefined;
    return { cause: 'blocking', backendPids: overdue.map(({ pid }) => pid) };
  }

  /** Only growth counts: files that an ended backend has yet to remove are no fault of those who come after it. */
  async #findTemp(now: number): Promise<Overuse | undefined> {
    if (this.tempLimitBytes === 0 || now - this.#tempMeasuredAt < MEASURE_TEMP_EVERY_MS) return undefined;
    this.#tempMeasuredAt = now;
    const sizes = new Map<string, number>();
    const backendPids: number[] = [];
    this.#readsFiles ??= (await this.client.query(READS_FILES)).rows[0].allowed;
    for (const [kind, text] of Object.entries(this.#readsFiles ? { SPILLED, TEMP_TABLES } : { SPILLED })) {
      for (const { datid, bytes, pids } of (await this.client.query(text)).rows) {
        const key = `${kind} ${datid}`;
        sizes.set(key, bytes);
        if (bytes > Math.max(2 * this.tempLimitBytes, this.#tempBytes.get(key) ?? 0)) backendPids.push(...pids);
      }
    }
    this.#tempBytes = sizes;
    return backendPids.length > 0 ? { cause: 'temp', backendPids } : undefined;
  }

  /** The server does not say who listens. The proxies know, but for a LISTEN in a routine on the direct port. */
  async #findStalled(usage: number): Promise<Overuse | undefined> {
    if (usage < QUEUE_USAGE.listening) return undefined;
    const cause = usage < QUEUE_USAGE.direct ? 'queue' : 'queue-direct';
    return { cause, backendPids: await this.#pids(STALLED) };
  }

  async #pids(text: string): Promise<number[]> {
    return (await this.#query<{ pid: number }>(text)).map(({ pid }) => pid);
  }
}
