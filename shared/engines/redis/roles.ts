import { hmac } from '../../secrets/tokens.js';

/** The logins of one physical database. `owner` changes its function libraries; `proxy` is for the proxy's own work. */
export const LOGINS = ['read', 'write', 'owner', 'proxy'] as const;
export type Login = (typeof LOGINS)[number];

/** The function library in which a database records its version. Unlike a key, it outlasts FLUSHALL. */
export const VERSION_LIBRARY = 'tenantry_version';

export function loginName(databaseName: string, login: Login): string {
  return `${databaseName}_${login}`;
}

export function loginPassword(databaseSecret: string, login: Login): string {
  return hmac(databaseSecret, login).toString('hex');
}

export { loginFor } from '../logins.js';
