import { sql } from 'kysely';
import { z } from 'zod';
import { ROLES } from '../../shared/access.js';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Project } from '../../shared/catalog/tables/accounts.js';
import { ApiError } from '../../shared/errors.js';
import { changeAsAdminOf } from '../accounts/organization.js';
import { RANK_OF_ROLE } from '../auth/principal.js';
import { requireRankEverywhere } from '../auth/ranks.js';
import { requireScope } from '../http/authenticate.js';
import { label, word } from '../http/fields.js';
import { invalidInput } from '../http/input.js';
import { route } from '../http/route.js';
import { describeKey, keyReply, SCOPE_TYPES } from './describe-key.js';
import { boundedExpiry, expiryInput, mintKey } from './mint-key.js';

const MAX_SCOPE_VALUES = 1000;
/** A wire login tries the password against each key that reaches its database. */
const MAX_KEYS_IN_SCOPE = 1000;

const reservedRole = word(['mcp']);
const keyRole = z.preprocess((given, context) => {
  if (reservedRole.safeParse(given).success) context.addIssue(`mcp is reserved; choose one of ${ROLES.join(', ')}`);
  return given;
}, word(ROLES));

const newKey = z.object({
  name: label,
  role: keyRole,
  scope_type: word(SCOPE_TYPES).default('project'),
  scope_values: z.array(z.string().trim().toLowerCase().max(100)).max(MAX_SCOPE_VALUES).nullish(),
  expires_at: expiryInput,
});

export const createKey = route({
  method: 'post',
  path: '/apikeys',
  summary: 'Create an API key and its proxy password',
  status: 201,
  body: newKey,
  reply: keyReply.extend({ api_key: z.string(), proxy_password: z.string() }),
  handle(request) {
    const { name, role, scope_type } = request.body;
    const scope_values = [...new Set(request.body.scope_values)];
    return changeAsAdminOf('project', request, async ({ transaction, principal, projects, project }) => {
      const live = project.env === 'prod';
      if (scope_type === 'organization') {
        requireScope(request.caller.grant.scope, 'organization');
        const reached = projects.filter(({ env }) => (env === 'prod') === live);
        requireRankEverywhere(principal, project.organization_id, reached, RANK_OF_ROLE[role]);
      }
      const scope_ids = await resolveScope(transaction, project.id, scope_type, scope_values);
      await requireRoom(transaction, project, scope_ids);
      const { key, ...secrets } = await mintKey(transaction, request, project, principal, {
        name,
        role,
        scope_type,
        scope_values,
        scope_ids,
        expires_at: boundedExpiry(principal, request.body.expires_at),
      });
      return { ...describeKey({ ...key, project_name: project.name }), ...secrets };
    });
  },
});

async function requireRoom(catalog: Catalog, project: Project, scopeIds: string[]): Promise<void> {
  const active = sql`revoked_at IS NULL AND oauth_scopes IS NULL AND (expires_at IS NULL OR expires_at > now())`;
  const rivals =
    scopeIds.length > 0
      ? sql`unnest(${scopeIds}::uuid[]) named JOIN api_keys ON scope_ids @> ARRAY[named] WHERE ${active} GROUP BY named`
      : sql`api_keys WHERE ${active} AND organization_id = ${project.organization_id}
          AND (scope_type = 'organization' OR (scope_type = 'project' AND project_id = ${project.id}))`;
  const { rows } = await sql`SELECT 1 FROM ${rivals} HAVING count(*) >= ${MAX_KEYS_IN_SCOPE}`.execute(catalog);
  if (rows.length === 0) return;
  throw new ApiError('forbidden', `${MAX_KEYS_IN_SCOPE} active keys have this scope already; revoke some first.`);
}

/** A scope binds to the things that bear these names now. */
async function resolveScope(
  catalog: Catalog,
  projectId: string,
  type: (typeof SCOPE_TYPES)[number],
  names: string[],
): Promise<string[]> {
  const refusal = (message: string): ApiError => invalidInput({ path: ['scope_values'], message });
  if (type === 'organization' || type === 'project') {
    if (names.length === 0) return [];
    throw refusal(`must be empty for a key of ${type} scope`);
  }
  if (names.length === 0) throw refusal(`must name at least one ${type}`);
  const things = catalog.selectFrom(`${type}s`).select(['id', 'name']).where('project_id', '=', projectId);
  const found = await things.where('name', 'in', names).execute();
  const ids = new Map(found.map(({ id, name }) => [name, id]));
  const missing = names.find((name) => !ids.has(name));
  if (missing === undefined) return [...ids.values()];
  throw refusal(`must name what exists, and this project has no ${type} ${JSON.stringify(missing)}`);
}
