import { sql } from 'kysely';
import { z } from 'zod';
import type { CorsPolicy } from '../../shared/catalog/tables/queries.js';
import { audit } from '../audit/record.js';
import { word } from '../http/fields.js';
import { route } from '../http/route.js';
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
    allowed_origins: z.array(origin).max(MAX_LISTED),
    allowed_methods: z
      .array(method)
      .max(MAX_LISTED)
      .default(DEFAULT_POLICY.allowed_methods as 'POST'[]),
    allowed_headers: headerNames.default(DEFAULT_POLICY.allowed_headers),
    exposed_headers: headerNames.default(DEFAULT_POLICY.exposed_headers),
    max_age: z.int().min(0).max(86_400).default(DEFAULT_POLICY.max_age),
    allow_credentials: z.boolean().default(false),
  })
  .refine((policy) => !(policy.allow_credentials && policy.allowed_origins.includes('*')), {
    path: ['allowed_origins'],
    error: 'cannot hold "*" while allow_credentials is true; list the origins',
  });

const names = z.array(z.string());
const policyReply = z.object({
  allowed_origins: names,
  allowed_methods: names,
  allowed_headers: names,
  exposed_headers: names,
  max_age: z.number(),
  allow_credentials: z.boolean(),
});

const readPolicy = route({
  method: 'get',
  path: '/projects/{id}/data-api/cors',
  summary: 'Read which pages may call the Data API',
  reply: policyReply,
  async handle({ services, project }) {
    const policies = services.catalog.selectFrom('cors_policies').select('policy');
    return (await policies.where('project_id', '=', project.id).executeTakeFirst())?.policy ?? DEFAULT_POLICY;
  },
});

const replacePolicy = route({
  method: 'put',
  path: '/projects/{id}/data-api/cors',
  summary: 'Set which pages may call the Data API',
  body: policyBody,
  reply: policyReply,
  async handle(request) {
    const { services, project, body: policy } = request;
    await services.catalog.transaction().execute(async (transaction) => {
      await transaction
        .insertInto('cors_policies')
        .values({ project_id: project.id, policy })
        .onConflict((conflict) => conflict.column('project_id').doUpdateSet({ policy, created_at: sql`now()` }))
        .execute();
      await audit(transaction, request, 'data_api.cors.updated', policy);
    });
    return policy;
  },
});

export const corsRoutes = [readPolicy, replacePolicy];
