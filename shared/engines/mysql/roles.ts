import { createHash } from 'node:crypto';
import { hmac } from '../../secrets/tokens.js';
import type { Login } from '../logins.js';

export { LOGINS, type Login, loginFor } from '../logins.js';

/** It depends on the name alone, so that a definer exists wherever its database goes. MySQL allows 32 characters. */
export function loginName(databaseName: string, login: Login): string {
  return `td_${createHash('sha256').update(databaseName).digest('hex').slice(0, 23)}_${login}`;
}

/** As account statements and DEFINER name it. */
export function account(databaseName: string, login: Login): string {
  return `'${loginName(databaseName, login)}'@'%'`;
}

/** It has every class of character, as a server's password policy may ask. */
export function loginPassword(databaseSecret: string, login: Login): string {
  return `Td_1${hmac(databaseSecret, login).toString('hex')}`;
}
