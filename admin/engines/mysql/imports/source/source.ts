import { connect } from 'node:net';
import type { Connection as CoreConnection } from 'mysql2';
import type { Connection, TypeCast } from 'mysql2/promise';
import { ApiError, codeOf } from '../../../../../shared/errors.js';
import {
  CONNECT_TIMEOUT_MS,
  type Endpoint,
  reachSource,
  silentSource,
  unreadableSource,
} from '../../../../imports/reach-source.js';
import type { SourceLogin } from '../../../../imports/source-login.js';
import type { Services } from '../../../../services.js';
import { isUnreachable } from '../../errors.js';
import { quoteName } from '../../quote.js';
import { cut, dial, rows, socketOf } from '../../servers/connections.js';

/** The driver holds a row, or a reply that is not streamed, whole. */
const MAX_HELD_MB = 64;

/** Values and definitions print alike whatever the server's defaults are, and nothing times out but the wait for a lock. */
const SETTINGS = `SET NAMES utf8mb4, sql_mode = '', time_zone = '+00:00', sql_quote_show_create = 1, lock_wait_timeout = 60,
  sql_select_limit = 18446744073709551615, sql_big_selects = 1, wait_timeout = 86400, net_write_timeout = 600, max_sort_length = 4096,
  optimizer_switch = 'derived_merge=off'`;
const OF_MYSQL =
  '/*!50708 , max_execution_time = 0 */ /*!80003 , information_schema_stats_expiry = 0, cte_max_recursion_depth = 4294967295 */';
const OF_MARIADB = '/*M!100202 , max_statement_time = 0, max_recursive_iterations = 4294967295 */';

const asSent: TypeCast = (field) => field.buffer();

/** One read-only snapshot of a user's MySQL or MariaDB database. It fails with a `SourceFailure`. */
export class SourceDatabase {
  version = '';
  #heldBytes = 0;
  #cutFor: ApiError | undefined;

  /** `beside` lends a second session, which is not read-only. */
  constructor(
    private readonly connection: Connection,
    readonly beside: <Result>(work: (source: SourceDatabase) => Promise<Result>) => Promise<Result>,
  ) {
    socketOf(connection).on('data', ({ length }: Buffer) => {
      this.#heldBytes += length;
      if (this.#heldBytes > MAX_HELD_MB * 1024 * 1024)
        this.#cut(unreadableSource(`a row or a definition is over ${MAX_HELD_MB} MB`, undefined, 'exclude its table'));
    });
  }

  /** Not for a split, whose source is silent while it sorts. */
  limitSilence(services: Services): void {
    const limitMs = services.config.loadSilenceSeconds * 1000;
    socketOf(this.connection).setTimeout(limitMs, () => this.#cut(silentSource(services)));
  }

  async begin(readOnly: boolean): Promise<void> {
    await this.query(`${SETTINGS} ${OF_MYSQL} ${OF_MARIADB}`);
    await this.query(`SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ${readOnly ? ', READ ONLY' : ''}`);
    await this.query('START TRANSACTION WITH CONSISTENT SNAPSHOT');
    this.version = (await this.query<{ version: string }>('SELECT VERSION() AS version'))[0]?.version ?? '';
  }

  query<Row>(sql: string): Promise<Row[]> {
    this.#heldBytes = 0;
    return rows<Row>(this.connection, sql).catch((error: unknown) => Promise.reject(this.#failure(error)));
  }

  /** MySQL takes a table's definition for utf8mb3, so converting it would turn each byte of an emoji into `?`. */
  async showTable(name: string): Promise<string> {
    let sql = '';
    await this.query('SET character_set_results = binary');
    await this.stream(`SHOW CREATE TABLE ${quoteName(name)}`, ([, text]) => {
      sql = text?.toString() ?? '';
      return undefined;
    });
    await this.query('SET character_set_results = utf8mb4');
    return sql;
  }

  /** Hands over each row as the bytes that were sent. While a promise from `take` is pending, no more is read. */
  stream(sql: string, take: (row: (Buffer | null)[]) => Promise<void> | undefined): Promise<void> {
    const core = (this.connection as unknown as { connection: CoreConnection }).connection;
    const socket = socketOf(this.connection);
    let lost = (): void => {};
    return new Promise<void>((resolve, reject) => {
      const fail = (error: unknown): void => reject(this.#failure(error));
      lost = (): void => fail('the connection was lost');
      if (socket.destroyed) return lost();
      socket.on('close', lost);
      const query = core.query({ sql, rowsAsArray: true, typeCast: asSent });
      query.on('error', fail).on('end', resolve);
      query.on('result', (row) => {
        this.#heldBytes = 0;
        const taking = take(row as unknown as Buffer[]);
        if (taking) core.pause();
        taking?.then(() => core.resume(), reject);
      });
    }).finally(() => socket.off('close', lost));
  }

  #cut(reason: ApiError): void {
    this.#cutFor ??= reason;
    cut(this.connection);
  }

  #failure(error: unknown): ApiError {
    return this.#cutFor ?? sourceFailure(error);
  }
}

export async function withSourceDatabase<Result>(
  services: Services,
  login: SourceLogin,
  work: (source: SourceDatabase) => Promise<Result>,
  readOnly = true,
): Promise<Result> {
  services.checkpoint();
  const { client } = await reachSource(services, login, {
    connect: (endpoint) => connectEndpoint(login, endpoint),
    lacksTls: (error) => codeOf(error) === 'HANDSHAKE_NO_SSL_SUPPORT',
    isUnreachable,
  }).catch((error: unknown) => Promise.reject(sourceFailure(error)));
  // Nothing was written, so there is nothing to wait for.
  const disconnect = (): void => cut(client);
  services.signal.addEventListener('abort', disconnect);
  try {
    const source = new SourceDatabase(client, (other) => withSourceDatabase(services, login, other, false));
    await source.begin(readOnly);
    return await work(source);
  } finally {
    services.signal.removeEventListener('abort', disconnect);
    disconnect();
  }
}

function connectEndpoint(
  { user, password, database }: SourceLogin,
  { hostaddr, address }: Endpoint,
): Promise<Connection> {
  const socket = connect({
    host: hostaddr,
    port: address.port,
    noDelay: true,
    keepAlive: true,
    keepAliveInitialDelay: 30_000,
  });
  // By default the driver generates code from a server's column names.
  const options = { stream: socket, connectTimeout: CONNECT_TIMEOUT_MS, disableEval: true };
  return dial({ address, user, password, database }, options).catch((error: unknown) => {
    socket.destroy();
    throw error;
  });
}

function sourceFailure(error: unknown): ApiError {
  return error instanceof ApiError
    ? error
    : unreadableSource(error, (error as { sqlState?: string }).sqlState || undefined);
}
