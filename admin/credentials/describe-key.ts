import { z } from 'zod';
import { ROLES } from '../../shared/access.js';
import type { ApiKey } from '../../shared/catalog/tables/accounts.js';
import { isActive } from '../auth/principal.js';
import { timestamp } from '../http/fields.js';

export const SCOPE_TYPES = ['organization', 'project', 'workspace', 'tenant'] as const;

export const keyReply = z.object({
  id: z.string(),
  key: z.string().describe('Masked'),
  name: z.string(),
  key_name: z.string(),
  project_id: z.string(),
  project_name: z.string(),
  role: z.enum([...ROLES, 'mcp']),
  oauth_managed: z.boolean().describe('It stands for a connected app, has role mcp, and ends with that connection'),
  scope_type: z.enum(SCOPE_TYPES),
  scope_values: z.array(z.string()),
  is_active: z.boolean(),
  kept: z.boolean().describe('Spared when its creator was removed or lowered, and no longer bound to their rights'),
  created_by: z.string().nullable(),
  created_at: timestamp,
  expires_at: timestamp.nullable(),
  last_used_at: timestamp.nullable(),
});

export function describeKey(key: ApiKey & { project_name: string }): z.infer<typeof keyReply> {
  const shown = { key: key.masked_key, key_name: key.name, role: shownRole(key) };
  return keyReply.parse({ ...key, ...shown, oauth_managed: key.oauth_scopes !== null, is_active: isActive(key) });
}

/** The role that is stored for a connected app only bounds its rights. */
export function shownRole(key: ApiKey): z.infer<typeof keyReply>['role'] {
  return key.oauth_scopes ? 'mcp' : key.role;
}
