import PQueue from 'p-queue';
import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import type { Server } from '../../../../shared/catalog/tables/core.js';
import { ER, MysqlError } from '../../../../shared/engines/mysql/errors.js';
import type { Runtime } from '../../../../shared/runtime.js';
import type { RouteServer } from '../../../routing/route.js';
import { ServerConnection } from './connection.js';

const CLOSE_IDLE_AFTER_MS = 10_000;
const ANSWER_WITHIN_MS = 5_000;

/** What no other backend could be given. */
export type Pin = 'named lock' | 'table lock' | 'temporary table';

interface Findings {
  /** The names of its user variables. */
  variables: string[];
  pins: Set<Pin>;
}

/**
 * Looks at a server's backends from outside, as its superuser. That finds what routines and triggers left in a session
 * too, which neither the text of statements nor session trackers show, and it leaves the session's warnings alone.
 */
export class Inspector {
  readonly #queue = new PQueue({ concurrency: 1 });
  #connection: ServerConnection | undefined;
  #login: ServerLogin | undefined;
  #idle: NodeJS.Timeout | undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly server: RouteServer,
  ) {}

  /** `thorough` also finds temporary tables of engines other than InnoDB, and takes longer. */
  async inspect(id: number, thorough: boolean): Promise<Findings> {
    const thread = `PS_THREAD_ID(${id})`;
    const otherEngines = `UNION ALL SELECT 'temporary table', '' FROM performance_schema.memory_summary_by_thread_by_event_name
      WHERE thread_id = ${thread} AND current_count_used > 0
        AND event_name IN ('memory/memory/HP_SHARE', 'memory/myisam/MYISAM_SHARE')`;
    const rows = await this.#query(`
      SELECT '', variable_name FROM performance_schema.user_variables_by_thread WHERE thread_id = ${thread}
      UNION ALL SELECT IF(object_type = 'USER LEVEL LOCK', 'named lock', 'table lock'), ''
        FROM performance_schema.metadata_locks WHERE owner_thread_id = ${thread}
          AND object_type IN ('USER LEVEL LOCK', 'TABLE') AND lock_status = 'GRANTED'
      UNION ALL SELECT 'temporary table', '' FROM information_schema.innodb_temp_table_info
        WHERE name REGEXP '^#sql[0-9a-f]+_${id.toString(16)}_[0-9a-f]+$' ${thorough ? otherEngines : ''}`);
    return {
      variables: rows.flatMap(([pin, name]) => (pin ? [] : (name as string))),
      pins: new Set(rows.flatMap(([pin]) => (pin ? (pin as Pin) : []))),
    };
  }

  /** The isolation level and access mode of its open transaction, as SET TRANSACTION takes them. */
  async transactionOf(id: number): Promise<string | undefined> {
    const [row] = await this.#query(`
      SELECT CONCAT('ISOLATION LEVEL ', isolation_level, ', ', access_mode) FROM performance_schema.events_transactions_current
      WHERE thread_id = PS_THREAD_ID(${id}) AND state = 'ACTIVE'`);
    return row?.[0];
  }

  /** The names and texts of a database's functions and procedures. */
  routinesOf(database: string): Promise<string[][]> {
    return this.#query(`
      SELECT routine_name, COALESCE(routine_definition, '') FROM information_schema.routines
      WHERE routine_schema = _utf8mb3 x'${Buffer.from(database).toString('hex')}'`);
  }

  /** Never rejects: a backend that cannot be stopped is dropped by its caller. */
  async kill(what: 'QUERY' | 'CONNECTION', id: number): Promise<void> {
    await this.#query(`KILL ${what} ${id}`).catch((err: unknown) => {
      const wasGone = err instanceof MysqlError && err.codes[0] === ER.unknownThread[0];
      if (!wasGone) this.runtime.log.warn({ err, server: this.server.id }, 'cannot stop a statement');
    });
  }

  #query(sql: string): Promise<string[][]> {
    return this.#queue.add(async () => {
      clearTimeout(this.#idle);
      try {
        if (!this.#connection || this.#connection.lost) this.#connection = (await this.#open()).unref();
        return await rowsOf(this.#connection, sql);
      } finally {
        this.#idle = setTimeout(() => this.#connection?.quit(), CLOSE_IDLE_AFTER_MS).unref();
      }
    });
  }

  /** The login is remembered, so that statements can be stopped while the catalog is away. */
  async #open(): Promise<ServerConnection> {
    const known = this.#login && (await ServerConnection.open(this.#login).catch(() => undefined));
    if (known) return known;
    const servers = this.runtime.catalog.selectFrom('servers').selectAll();
    const server = await servers.where('id', '=', this.server.id).executeTakeFirstOrThrow();
    this.#login = superuserLogin(this.runtime, { ...server, address: this.server.address });
    return ServerConnection.open(this.#login);
  }
}

/** Ends the backends of a node that has been silent for `silentSeconds`, if their ids are still theirs. */
export async function endAbandonedBackends(
  runtime: Runtime,
  server: Server,
  ids: number[],
  silentSeconds: number,
): Promise<void> {
  const connection = await ServerConnection.open(superuserLogin(runtime, server));
  try {
    // Ids start again only when the server does.
    const abandoned = await rowsOf(
      connection,
      `SELECT id FROM performance_schema.processlist, performance_schema.global_status
       WHERE id IN (${[0, ...ids].map(Number)}) AND user REGEXP '^td_[0-9a-f]+_(read|write|owner)$'
         AND variable_name = 'Uptime' AND variable_value > ${Number(silentSeconds)}`,
    );
    for (const [id] of abandoned) await rowsOf(connection, `KILL ${id}`).catch(() => {});
  } finally {
    connection.quit();
  }
}

function superuserLogin({ vault }: Runtime, { address, superuser, sealed_password }: Server): ServerLogin {
  return { address, user: superuser, password: vault.decrypt(sealed_password), database: '' };
}

async function rowsOf(connection: ServerConnection, sql: string): Promise<string[][]> {
  const timer = setTimeout(() => connection.destroy(), ANSWER_WITHIN_MS);
  const { rows } = await connection.query(sql).finally(() => clearTimeout(timer));
  return rows.map((row) => row.map(String));
}
