import type { Catalog } from '../../shared/catalog/catalog.js';
import type { ApiKey } from '../../shared/catalog/tables/accounts.js';
import { type Actor, actorOf, audit, auditAcross } from '../audit/record.js';

/** An organization key opens more than the project that it was minted in, so every project's trail hears of it. */
export function auditKey(
  transaction: Catalog,
  who: Actor,
  key: ApiKey,
  event: string,
  more: Record<string, unknown> = {},
): Promise<void> {
  const details = { id: key.id, name: key.name, ...more };
  return key.scope_type === 'organization'
    ? auditAcross(transaction, who, [key.organization_id], event, details)
    : audit(transaction, { ...actorOf(who), projectId: key.project_id }, event, details);
}
