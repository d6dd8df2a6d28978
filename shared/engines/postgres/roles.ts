import type { BackendRole } from '../../access.js';
import { hmac } from '../../secrets/tokens.js';

/**
 * The roles that log in to one physical database. Clients get theirs through the proxy; `command` exists only
 * while a user's migration command runs there.
 * `agent` is the control plane's: it acts as the owner, bypasses row-level security, and is no superuser.
 */
export type Login = BackendRole | 'agent';

export function loginRole(databaseName: string, login: Login): string {
  return `${databaseName}_${login}`;
}

export function loginPassword(databaseSecret: string, login: Login): string {
  return hmac(databaseSecret, login).toString('hex');
}

/** The roles that hold ownership and table rights. Copies of a database share them, so a copy needs no grants. */
export function familyRole(family: string, member: 'owner' | 'write' | 'read'): string {
  return `${family}_${member}`;
}
