import type { Grant } from '../access.js';
import type { ApiKey } from './tables/accounts.js';

type KeyRights = Pick<ApiKey, 'organization_id' | 'project_id' | 'live' | 'role' | 'scope_type' | 'scope_ids'>;

/** What an API key, and its proxy password, may do. */
export function grantOfKey(key: KeyRights): Grant {
  const type = key.scope_type;
  return {
    organizationId: key.organization_id,
    projectId: type === 'organization' ? null : key.project_id,
    live: key.live,
    role: key.role,
    scope: type === 'organization' || type === 'project' ? { type } : { type, ids: key.scope_ids },
  };
}
