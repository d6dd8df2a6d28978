import type { Refusal, RefusalReason } from '../../errors.js';
import { RedisError, toLatin1 } from './resp.js';

export const DDL_ON_TENANT =
  "NOPERM DDL not allowed on tenant databases. Load functions in the blueprint's workspace, then deploy with POST /deployments.";

/** Client libraries go by these beginnings. */
const PREFIXES: Partial<Record<RefusalReason, string>> = {
  'bad-password': 'WRONGPASS',
  'address-denied': 'NOPERM',
  forbidden: 'NOPERM',
  'too-many-connections': 'ERR max number of clients reached:',
  unreachable: 'TRYAGAIN',
};

export function errorOf({ reason, message, hint }: Refusal): RedisError {
  return new RedisError(toLatin1(`${PREFIXES[reason] ?? 'ERR'} ${message}${hint ? `. ${hint}` : ''}`));
}
