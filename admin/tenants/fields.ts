import { z } from 'zod';
import { regionName } from '../servers/regions.js';

const RESERVED_IDS = ['admin', 'all', 'default', 'postgres', 'system', 'workspace'];
export const MAX_DATABASES = 20;

export const tenantId = z
  .string()
  .max(30, 'must be at most 30 characters')
  .regex(
    /^[a-z](?:[_-]?[a-z0-9])*$/,
    'must be lower-case letters, digits, _ and -, with a letter first, no two separators in a row and none last',
  )
  .refine((id) => !RESERVED_IDS.includes(id), `is reserved, as are all of ${RESERVED_IDS.join(', ')}; choose another`);

export const TENANT_STATUSES = [
  'ready',
  'provisioning',
  'syncing',
  'migrating',
  'suspended',
  'restoring',
  'recovering',
  'deleted',
  'partially_deleted',
  'failed',
] as const;

export const tenantStatus = z.enum(TENANT_STATUSES);

export const isolationLevel = z.literal([1, 2], 'must be 1 (a shared server) or 2 (a server of its own)');

export const blueprintName = z.string().trim().min(1, 'must name a blueprint').max(100);

const expectedDigest = z.string().max(200).nullish();

export const newDatabase = z.object({
  blueprint: blueprintName,
  isolation_level: isolationLevel.nullish(),
  region: regionName.nullish(),
  expected_digest: expectedDigest.describe("The diff's, if this is the blueprint's first tenant and so seals it"),
});

export const newTenant = z.object({
  tenant_id: tenantId,
  databases: z
    .array(newDatabase)
    .min(1, 'must name at least one blueprint')
    .max(MAX_DATABASES, `may name at most ${MAX_DATABASES} blueprints`)
    .refine(
      (databases) => new Set(databases.map(({ blueprint }) => blueprint)).size === databases.length,
      'names a blueprint twice; a tenant has one database of each',
    ),
  expected_digest: expectedDigest.describe('For the databases that give none of their own'),
});

export type NewTenant = z.infer<typeof newTenant>;
