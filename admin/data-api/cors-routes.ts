import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Project } from '../../shared/catalog/tables/accounts.js';
import type { CorsPolicy } from '../../shared/catalog/tables/queries.js';
import { changeAsAdminOf } from '../accounts/organization.js';
import { audit, withPrevious } from '../audit/record.js';
import { timeInput, timestamp, word } from '../http/fields.js';
import { route } from '../http/route.js';
import { requireUnchanged, timeAfter } from '../http/unchanged.js';
import { normalizeOrigin } from './origins.js';

const MAX_LISTED = 100;

const DEFAULT_POLICY: CorsPolicy = {
  allowed_origins: [],
  allowed_methods: ['POST', 'OPTIONS'],
  allowed_headers: ['Authorization', 'Content-Type', 'X-Branch', 'X-Tenant', 'X-Blueprint'],
  exposed_headers: [
    'X-Request-Id',
    'X-Rate-Limit-Limit',
    'X-Rate-Limit-Remaining',
    'X-Rate-Limit-Reset',
    'Retry-After',
  ],
  max_age: 600,
  allow_credentials: false,
};

const origin = z
  .string()
  .max(300)
  .refine(normalizeOrigin, 'must be like https://app.example.com, https://*.example.com, http://localhost:* or *')
  .transform((text) => normalizeOrigin(text) as string);
const headerNames = z
  .array(
    z
      .string()
      .trim()
      .regex(/^([\w-]{1,64}|\*)$/, "must be a header's name"),
  )
  .max(MAX_LISTED);
const method = word(['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE', 'OPTIONS']);

const policyBody = z
  .object({
    allowed_origins: z
      .array(origin)
      .max(MAX_LISTED)
      .describe(
        'Such as `https://app.example.com`, `https://*.example.com`, `https://pr-*.example.com`, `http://localhost:*` or `*`',
      ),
    allowed_methods: z
      .array(method)
      .max(MAX_LISTED)
      .default(DEFAULT_POLICY.allowed_methods as 'POST'[]),
    allowed_headers: headerNames.default(DEFAULT_POLICY.allowed_headers),
    exposed_headers: headerNames.default(DEFAULT_POLICY.exposed_headers),
    max_age: z.int().min(0).max(86_400).default(DEFAULT_POLICY.max_age),
    allow_credentials: z.boolean().default(false).describe('It cannot go with the origin `*`'),
    expected_updated_at: timeInput.optional(),
  })
  .refine((policy) => !(policy.allow_credentials && policy.allowed_origins.includes('*')), {
    path: ['allowed_origins'],
    error: 'cannot hold "*" while credentials are allowed; list the origins',
  });

const names = z.array(z.string());
const policyReply = z.object({
  allowed_origins: names,
  allowed_methods: names,
  allowed_headers: names,
  exposed_headers: names,
  max_age: z.number(),
  allow_credentials: z.boolean(),
  updated_at: timestamp,
});

async function policyOf(catalog: Catalog, project: Project): Promise<z.infer<typeof policyReply>> {
  const stored = await catalog
    .selectFrom('cors_policies')
    .selectAll()
    .where('project_id', '=', project.id)
    .executeTakeFirst();
  return { ...(stored?.policy ?? DEFAULT_POLICY), updated_at: stored?.created_at ?? project.created_at };
}

const readPolicy = route({
  method: 'get',
  path: '/projects/{id}/data-api/cors',
  summary: 'Read which pages may call the Data API',
  reply: policyReply,
  handle: ({ services, project }) => policyOf(services.catalog, project),
});

const replacePolicy = route({
  method: 'put',
  path: '/projects/{id}/data-api/cors',
  summary: 'Set which pages may call the Data API',
  body: policyBody,
  reply: policyReply,
  handle: (request) =>
    changeAsAdminOf('project', request, async ({ transaction, project }) => {
      const { expected_updated_at, ...policy } = request.body;
      const before = await policyOf(transaction, project);
      requireUnchanged('these origins', before.updated_at, expected_updated_at);
      const stored = { policy, created_at: timeAfter(before.updated_at) };
      await transaction
        .insertInto('cors_policies')
        .values({ project_id: project.id, ...stored })
        .onConflict((conflict) => conflict.column('project_id').doUpdateSet(stored))
        .execute();
      await audit(transaction, request, 'data_api.cors.updated', withPrevious(policy, before));
      return policyOf(transaction, project);
    }),
});

export const corsRoutes = [readPolicy, replacePolicy];
