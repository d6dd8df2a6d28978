import pg from 'pg';
import { ApiError } from '../../../../../shared/errors.js';
import type { SourceLogin } from '../../../../imports/source-login.js';
import type { Services } from '../../../../services.js';
import { blameSource, connectEndpoint, connectSource, disconnect } from '../source/connect.js';

const OLDEST_SOURCE = 12;
const BEGIN = 'BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY';

/** Both ends of a copy use these, so that every value is read as it was written. Without row security, none is hidden. */
export const COPY_SETTINGS = `SET LOCAL client_encoding = UTF8; SET LOCAL DateStyle = 'ISO, YMD';
  SET LOCAL IntervalStyle = postgres; SET LOCAL TimeZone = UTC; SET LOCAL extra_float_digits = 3;
  SET LOCAL lc_monetary = 'C'; SET LOCAL xmloption = content; SET LOCAL row_security = off; SET LOCAL jit = off;
  SET LOCAL statement_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = 0; SET LOCAL lock_timeout = '60s';
  SELECT pg_catalog.set_config('transaction_timeout', '0', true) WHERE pg_catalog.current_setting('transaction_timeout', true) <> '0'`;

/** One read-only view of the source. */
export interface Snapshot {
  client: pg.Client;
  /** A further connection that sees the same. Call it while `client` is idle. */
  join(): Promise<pg.Client>;
}

export async function withSnapshot<Result>(
  services: Services,
  login: SourceLogin,
  work: (snapshot: Snapshot) => Promise<Result>,
): Promise<Result> {
  const { client, endpoint } = await connectSource(services, login);
  const clients = [client];
  const join = async (): Promise<pg.Client> => {
    const other = await connectEndpoint(services, login, endpoint);
    clients.push(other);
    const { id } = (await client.query('SELECT pg_export_snapshot() AS id')).rows[0];
    await other.query(`${BEGIN}; SET TRANSACTION SNAPSHOT ${pg.escapeLiteral(id)}; ${COPY_SETTINGS}`);
    return other;
  };
  try {
    await begin(client).catch(blameSource);
    return await work({ client, join: () => join().catch(blameSource) });
  } finally {
    clients.forEach(disconnect);
  }
}

async function begin(client: pg.Client): Promise<void> {
  const { rows } = await client.query("SELECT current_setting('server_version_num')::int / 10000 AS major");
  if (rows[0].major < OLDEST_SOURCE) {
    throw new ApiError('bad_request', `The source is too old; upgrade it to PostgreSQL ${OLDEST_SOURCE} or later.`);
  }
  await client.query(`${BEGIN}; ${COPY_SETTINGS}`);
}
