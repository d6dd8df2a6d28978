import { z } from 'zod';
import { normalizeCidr } from '../../shared/addresses.js';
import type { Plan } from '../../shared/catalog/tables/accounts.js';
import { ApiError } from '../../shared/errors.js';
import { lifespan } from '../branches/lifespan.js';
import { label, word } from '../http/fields.js';

export const ENVIRONMENTS = ['dev', 'staging', 'prod'] as const;
export const NETWORK_MODES = ['restricted', 'public_runtime', 'public_all'] as const;
export const STATUSES = ['creating', 'active', 'updating', 'failed', 'deleting', 'deleted'] as const;
export const MAX_SLUG = 64;
export const MAX_APP_KEY = 48;
const MAX_TAGS = 50;
const MAX_CIDRS = 200;

export const environment = word(ENVIRONMENTS);

const slug = z
  .string()
  .trim()
  .regex(new RegExp(`^[a-z0-9_-]{1,${MAX_SLUG}}$`), `must be 1 to ${MAX_SLUG} of a-z, 0-9, _ and -`)
  .refine((text) => text !== 'default', '"default" is reserved; choose another')
  .refine((text) => !/^tdb_[0-9a-f]{8}$/.test(text), 'must not look like a project id');

const appKey = z
  .string()
  .trim()
  .regex(
    new RegExp(`^(?=.{3,${MAX_APP_KEY}}$)[a-z][a-z0-9]*(_[a-z0-9]+)*$`),
    `must be snake_case, 3 to ${MAX_APP_KEY} characters, such as my_app`,
  );

const cidr = z.string().transform((text, context) => {
  const normalized = normalizeCidr(text);
  const wanted = 'an address or a CIDR block, such as 203.0.113.0/24 or 2001:db8::/32';
  if (!normalized) context.addIssue(`must be ${wanted}, not ${JSON.stringify(text.slice(0, 60))}`);
  return normalized ?? z.NEVER;
});

const tags = z
  .record(z.string(), z.string().max(256))
  .refine(
    (given) => Object.keys(given).every((name) => /^[^:]{1,64}$/.test(name)),
    'names must be 1 to 64 characters, with no colon',
  )
  .refine((given) => Object.keys(given).length <= MAX_TAGS, `must be at most ${MAX_TAGS}`);

/** What a PATCH may set. `app_key` and `env` are here so that a change to them is refused rather than ignored. */
export const projectChanges = z
  .object({
    name: label,
    slug: slug.describe(
      'Up to 64 of `a-z0-9_-`, unique in the organization, not `default`. Only an owner changes it, or `name`',
    ),
    app_key: appKey.describe(
      'snake_case, 3 to 48 characters; by default from the name. Unique together with `env`, and neither ever changes',
    ),
    env: environment,
    is_default: z
      .boolean()
      .describe('Exactly one project is. An admin of the organization sets it to true on another to move it'),
    tags: tags.describe('Up to 50 names with text values. A PATCH replaces them all'),
    default_lifespan: lifespan.describe('Of new branches; by default `7d` for `dev`, else `1y`'),
    max_branches: z.int().min(1).max(1000).describe('With `main`; by default 10'),
    storage_quota_gib: z
      .number()
      .positive()
      .describe("For all branches together; by default 0.25. Above the plan's ceiling is a 403"),
    network_mode: word(NETWORK_MODES),
    allowed_cidrs: z
      .array(cidr)
      .max(MAX_CIDRS)
      .transform((blocks) => [...new Set(blocks)]),
  })
  .partial();

export const newProject = projectChanges.extend({ name: label, env: environment.default('dev') });

export function requireQuotaWithin(plan: Plan, gib: number): void {
  const most = plan.max_storage_quota_gib;
  if (gib <= most) return;
  throw new ApiError(
    'forbidden',
    `The plan allows a storage quota of at most ${most} GiB; ask the operator for more.`,
    {
      reason: 'quota_above_plan',
      limit: most,
    },
  );
}
