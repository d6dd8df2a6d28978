import { sql } from 'kysely';
import { z } from 'zod';
import type { DataToken } from '../../shared/catalog/tables/queries.js';
import { ApiError } from '../../shared/errors.js';
import { hashToken } from '../../shared/secrets/tokens.js';
import { changeAsAdminOf } from '../accounts/organization.js';
import { audit } from '../audit/record.js';
import { planOf } from '../auth/plans.js';
import { boundedExpiry, expiryInput } from '../credentials/mint-key.js';
import { isUuid, label, timestamp, word } from '../http/fields.js';
import { invalidInput } from '../http/input.js';
import { pageQuery, pageReply, paginate } from '../http/pagination.js';
import { type ProjectRequest, route } from '../http/route.js';
import { capLimits, newToken, statusOf } from './access.js';

const SCOPES = ['query:read', 'query:write', 'query:admin', 'data:export'] as const;
const ALL = '*';

const nameList = z
  .array(z.string().trim().toLowerCase().min(1).max(63))
  .max(1000)
  .refine((names) => names.length === 1 || !names.includes(ALL), 'must be either names or ["*"]')
  .nullish();
const limit = (fallback: number): z.ZodDefault<z.ZodInt> =>
  z
    .int()
    .min(1)
    .max(2 ** 31 - 1)
    .default(fallback);

const tokenBody = z.object({
  name: label,
  scopes: z.array(word(SCOPES)).min(1, `must hold at least one of ${SCOPES.join(', ')}`),
  branches: nameList.describe(
    'Names, or `*`. A name binds to the branch that bears it now. Without this and `tenants`, `main`',
  ),
  tenants: nameList.describe('Ids, or `*`'),
  rate_limit: z
    .strictObject({ requests_per_minute: limit(60), rows_per_query: limit(10_000), timeout_ms: limit(30_000) })
    .prefault({}),
  expires_at: expiryInput,
  allow_literals: z.boolean().default(false).describe('Lets values stand in the SQL text'),
});

const tokenReply = z.object({
  token_id: z.string(),
  token: z.string(),
  name: z.string(),
  scopes: z.array(z.enum(SCOPES)),
  branches: z.array(z.string()),
  tenants: z.array(z.string()),
  rate_limit: z.object({ requests_per_minute: z.number(), rows_per_query: z.number(), timeout_ms: z.number() }),
  allow_literals: z.boolean(),
  status: z.enum(['active', 'revoked', 'expired']),
  created_by: z.string(),
  expires_at: timestamp.nullable(),
  last_used_at: timestamp.nullable(),
  created_at: timestamp,
});

// Only an admin of the whole project gets here, and holds every right that a token can have.
const createToken = route({
  method: 'post',
  path: '/projects/{id}/data-api/tokens',
  summary: 'Mint a Data API token',
  status: 201,
  body: tokenBody,
  reply: tokenReply,
  async handle(request) {
    const { services, project, caller, body } = request;
    const branches = [...new Set(body.branches ?? (body.tenants ? [] : ['main']))];
    const tenants = [...new Set(body.tenants ?? [])];
    if (branches.length + tenants.length === 0) {
      throw new ApiError('bad_request', 'The token would reach nothing; name at least one branch or tenant.');
    }
    const { id, token } = await newToken(services);
    const values = {
      id,
      project_id: project.id,
      name: body.name,
      token_hash: hashToken(token),
      masked_token: `dtk_****${token.slice(-4)}`,
      scopes: [...new Set(body.scopes)],
      branch_names: branches,
      branch_ids: await idsOf(request, 'branches', branches),
      tenant_names: tenants,
      tenant_ids: await idsOf(request, 'tenants', tenants),
      ...capLimits(body.rate_limit, await planOf(services.catalog, project.id)),
      allow_literals: body.allow_literals,
      created_by: caller.actor,
      kept: request.principal.key?.kept,
      expires_at: boundedExpiry(request.principal, body.expires_at),
    };
    return changeAsAdminOf('project', request, async ({ transaction }) => {
      const row = await transaction.insertInto('data_tokens').values(values).returningAll().executeTakeFirstOrThrow();
      const details = { token_id: id, name: row.name, scopes: row.scopes, branches, tenants };
      await audit(transaction, request, 'data_api.token.created', details);
      return { ...describe(row), token };
    });
  },
});

const listTokens = route({
  method: 'get',
  path: '/projects/{id}/data-api/tokens',
  summary: "List a project's Data API tokens, masked",
  query: pageQuery,
  reply: pageReply.extend({ tokens: z.array(tokenReply) }),
  async handle({ services, project, query }) {
    const tokens = services.catalog.selectFrom('data_tokens').selectAll().where('project_id', '=', project.id);
    const { rows, page } = await paginate(tokens, query, ['created_at', 'id'], 'desc');
    return { tokens: rows.map(describe), ...page };
  },
});

const revokeToken = route({
  method: 'delete',
  path: '/projects/{id}/data-api/tokens/{token_id}',
  summary: 'Revoke a Data API token',
  reply: tokenReply,
  async handle(request) {
    const { services, project, params } = request;
    const unknown = new ApiError('not_found', 'There is no such token in this project, or it is revoked already.');
    if (!isUuid(params.token_id)) throw unknown;
    return services.catalog.transaction().execute(async (transaction) => {
      const row = await transaction
        .updateTable('data_tokens')
        .set({ revoked_at: sql`now()` })
        .where('id', '=', params.token_id)
        .where('project_id', '=', project.id)
        .where('revoked_at', 'is', null)
        .returningAll()
        .executeTakeFirst();
      if (!row) throw unknown;
      await audit(transaction, request, 'data_api.token.revoked', { token_id: row.id, name: row.name });
      return describe(row);
    });
  },
});

export const tokenRoutes = [createToken, listTokens, revokeToken];

/** Null stands for all, also those made later. */
async function idsOf(
  request: ProjectRequest,
  table: 'branches' | 'tenants',
  names: string[],
): Promise<string[] | null> {
  if (names[0] === ALL) return null;
  if (names.length === 0) return [];
  const ofProject = request.services.catalog.selectFrom(table).where('project_id', '=', request.project.id);
  const found = await ofProject.select(['id', 'name']).where('name', 'in', names).execute();
  const missing = names.find((name) => !found.some((row) => row.name === name));
  if (missing)
    throw invalidInput({
      path: [table],
      message: `must name what exists, and this project has none named "${missing}"`,
    });
  return found.map(({ id }) => id);
}

function describe(row: DataToken): z.infer<typeof tokenReply> {
  const { name, scopes, requests_per_minute, rows_per_query, timeout_ms, allow_literals } = row;
  const { created_by, expires_at, last_used_at, created_at } = row;
  return {
    token_id: row.id,
    token: row.masked_token,
    name,
    scopes,
    branches: row.branch_names,
    tenants: row.tenant_names,
    rate_limit: { requests_per_minute, rows_per_query, timeout_ms },
    allow_literals,
    status: statusOf(row),
    created_by,
    expires_at,
    last_used_at,
    created_at,
  };
}
