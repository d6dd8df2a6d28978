import type { BackendRole, DatabaseKind } from '../access.js';

/** The logins of one physical database, where an engine has these three. `owner` changes its schema. */
export const LOGINS = ['read', 'write', 'owner'] as const;
export type Login = (typeof LOGINS)[number];

/** Whom the proxy logs in as on a client's behalf. */
export function loginFor(role: BackendRole, kind: DatabaseKind): Login {
  if (role === 'admin') return kind === 'tenant' ? 'write' : 'owner';
  return role === 'command' ? 'owner' : role;
}
