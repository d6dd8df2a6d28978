/** Logging in with a URL that the operator has just given. */
import type pg from 'pg';
import { connectClient } from '../../../../shared/catalog/catalog.js';
import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import { SQLSTATE } from '../../../../shared/engines/postgres/sqlstate.js';
import { ApiError, codeOf, messageOf } from '../../../../shared/errors.js';
import { clientConfig } from './server-url.js';

const QUERY_TIMEOUT_MS = 15_000;

export interface LoggedIn {
  /** The caller ends it. */
  client: pg.Client;
  login: ServerLogin;
}

/** `url` is where the login came from, if it is new. */
export async function logIn(given: ServerLogin, url?: string): Promise<LoggedIn> {
  const connect = async (login: ServerLogin): Promise<LoggedIn> => ({
    client: await connectClient({ ...clientConfig(login), query_timeout: QUERY_TIMEOUT_MS }),
    login,
  });
  const { address } = given;
  try {
    return await connect(given).catch((error: unknown) => {
      // A server on this host is tried without TLS first, but may insist on it.
      const mayEncrypt = address.sslmode === 'disable' && url?.includes('sslmode=disable') === false;
      if (!mayEncrypt || codeOf(error) !== SQLSTATE.invalidAuthorization) throw error;
      return connect({ ...given, address: { ...address, sslmode: 'require' } }).catch((second: unknown) =>
        Promise.reject(codeOf(second) ? second : error),
      );
    });
  } catch (error) {
    const where = `${address.host}:${address.port}`;
    throw new ApiError('bad_request', `Cannot log in to PostgreSQL at ${where} (${messageOf(error)}); check the URL.`, {
      reason: 'server_login_failed',
    });
  }
}
