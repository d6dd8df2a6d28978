import { createHash } from 'node:crypto';
import type { BackendRole, DatabaseKind } from '../../access.js';
import { hmac } from '../../secrets/tokens.js';

/** The logins of one physical database. `owner` changes its schema, and is the definer of its views and routines. */
export const LOGINS = ['read', 'write', 'owner'] as const;
export type Login = (typeof LOGINS)[number];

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

/** Whom the proxy logs in as on a client's behalf. */
export function loginFor(role: BackendRole, kind: DatabaseKind): Login {
  if (role === 'admin') return kind === 'tenant' ? 'write' : 'owner';
  return role === 'command' ? 'owner' : role;
}
