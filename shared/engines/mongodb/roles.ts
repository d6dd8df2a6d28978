import { hmac } from '../../secrets/tokens.js';
import type { Login } from '../logins.js';

export { LOGINS, type Login, loginFor } from '../logins.js';

/** The `appName` of the proxies' backends. */
export const PROXY_APP_NAME = 'tenantry-proxy';

/** A login belongs to its database, and has a role there of the same name. */
export function loginName(login: Login): string {
  return `td_${login}`;
}

export function loginPassword(databaseSecret: string, login: Login): string {
  return hmac(databaseSecret, login).toString('hex');
}
