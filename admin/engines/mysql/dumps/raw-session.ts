/**
 * A connection on which no text is converted. Names, definitions and values are strings with one character for each
 * byte, so that those in any character set, or in none, arrive as they left.
 */
import type { Connection as CallbackConnection } from 'mysql2';
import type { Connection } from 'mysql2/promise';
import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import type { Services } from '../../../services.js';
import { errnoOf } from '../errors.js';
import { connect, cut, socketOf } from '../servers/connections.js';

const BINARY = 63;
const AS_BUFFERS = { rowsAsArray: true, typeCast: false };
const BATCH_BYTES = 1 << 20;
const DAY_SECONDS = 86_400;

/** Definitions are shown in one way, and whatever a table holds can be put back. */
export const COPY_SETTINGS = `NAMES utf8mb4, character_set_results = binary, time_zone = '+00:00', foreign_key_checks = 0,
  sql_mode = 'NO_AUTO_VALUE_ON_ZERO,ALLOW_INVALID_DATES,NO_ENGINE_SUBSTITUTION', sql_quote_show_create = 1,
  explicit_defaults_for_timestamp = 1, sql_select_limit = 18446744073709551615, net_write_timeout = ${DAY_SECONDS}`;

export type RawRow = (string | null)[];

export const toRaw = (text: string): string => Buffer.from(text).toString('latin1');
export const fromRaw = (raw: string): string => Buffer.from(raw, 'latin1').toString();

export class RawSession {
  private constructor(
    readonly connection: Connection,
    readonly login: ServerLogin,
  ) {}

  static async open(services: Services, login: ServerLogin): Promise<RawSession> {
    const connection = await connect(services, login, { charset: 'BINARY' });
    // The driver would follow SET NAMES, and encode what is bytes already.
    Object.defineProperty(connection.config, 'charsetNumber', { get: () => BINARY, set: () => {} });
    const session = new RawSession(connection, login);
    await session.run(`SET ${COPY_SETTINGS}`).catch((error: unknown) => {
      cut(connection);
      throw error;
    });
    return session;
  }

  async run(sql: string): Promise<void> {
    await this.#query(sql);
  }

  /** NULL is read as ''. */
  async rows(sql: string): Promise<string[][]> {
    return (await this.#query(sql)).map((row) => row.map((cell) => cell?.toString('latin1') ?? ''));
  }

  async row(sql: string): Promise<string[]> {
    return (await this.rows(sql))[0] ?? [];
  }

  /** A result of any size, in flat memory. One that is left unread ends the session. */
  async *batches(sql: string): AsyncGenerator<RawRow[]> {
    const driver = (this.connection as unknown as { connection: CallbackConnection }).connection;
    const socket = socketOf(this.connection);
    let batch: RawRow[] = [];
    let bytes = 0;
    let outcome: { error?: unknown } | undefined;
    let wake = (): void => {};
    const end = (error?: unknown): void => {
      outcome ??= { error };
      wake();
    };
    // The driver tells a result without a callback nothing of a lost connection.
    const lost = (): void => end(Object.assign(new Error('The connection was lost.'), { code: 'ECONNRESET' }));
    if (socket.destroyed) lost();
    socket.once('close', lost);
    const query = driver.query({ sql, ...AS_BUFFERS });
    query.on('error', end).on('end', () => end());
    query.on('result', (row) => {
      const cells = (row as unknown as (Buffer | null)[]).map((cell) => cell?.toString('latin1') ?? null);
      batch.push(cells);
      for (const cell of cells) bytes += 1 + (cell?.length ?? 0);
      if (bytes < BATCH_BYTES) return;
      driver.pause();
      wake();
    });
    try {
      for (;;) {
        if (!outcome && bytes < BATCH_BYTES) await new Promise<void>((resolve) => (wake = resolve));
        if (outcome?.error) throw outcome.error;
        const [full, last] = [batch, outcome !== undefined];
        [batch, bytes] = [[], 0];
        driver.resume();
        if (full.length > 0) yield full;
        if (last) return;
      }
    } finally {
      socket.off('close', lost);
      if (!outcome) cut(this.connection);
    }
  }

  async close(): Promise<void> {
    if (!socketOf(this.connection).destroyed) await this.connection.end().catch(() => cut(this.connection));
  }

  async #query(sql: string): Promise<(Buffer | null)[][]> {
    try {
      return (await this.connection.query({ sql, ...AS_BUFFERS }))[0] as unknown as (Buffer | null)[][];
    } catch (error) {
      if (errnoOf(error) && error instanceof Error) error.message = fromRaw(error.message);
      // It may hold a megabyte of a tenant's rows.
      delete (error as { sql?: string }).sql;
      throw error;
    }
  }
}

export async function withRawSession<Result>(
  services: Services,
  login: ServerLogin,
  work: (session: RawSession) => Promise<Result>,
): Promise<Result> {
  const session = await RawSession.open(services, login);
  try {
    return await work(session);
  } finally {
    await session.close();
  }
}
