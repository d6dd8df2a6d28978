import { createHash } from 'node:crypto';
import type { Catalog } from '../../shared/catalog/catalog.js';
import { tenantId } from '../tenants/fields.js';

const MAX_ID_LENGTH = 30;
const HASH_LENGTH = 6;

export interface NamedTenant {
  routing_value: string;
  name: string;
  is_new: boolean;
}

/** A routing value and the tenant id that it was given. */
type Given = Pick<NamedTenant, 'routing_value' | 'name'>;

/**
 * A tenant id for each routing value, and never one for two. A value keeps the id that it was `given`, or that an
 * earlier import gave it; else a valid id stands for itself; else it gets an id that no tenant has.
 */
export async function nameTenants(
  catalog: Catalog,
  projectId: string,
  values: string[],
  given: Given[] = [],
): Promise<NamedTenant[]> {
  const tenants = await catalog
    .selectFrom('tenants')
    .leftJoin('import_tenants', 'import_tenants.tenant_id', 'tenants.id')
    .select(['tenants.name', 'routing_value'])
    .distinct()
    .where('project_id', '=', projectId)
    .execute();
  const existing = new Set(tenants.map(({ name }) => name));
  const names = new Map<string, string>();
  const taken = new Set<string>();
  const give = (value: string, name: string): void => {
    if (names.has(value) || taken.has(name)) return;
    names.set(value, name);
    taken.add(name);
  };
  for (const { routing_value, name } of [...given, ...tenants]) if (routing_value !== null) give(routing_value, name);
  for (const value of values) if (isTenantId(value)) give(value, value);
  return values.toSorted().map((value) => {
    for (let attempt = 0; !names.has(value); attempt++) {
      const name = candidate(value, attempt);
      if (isTenantId(name) && !existing.has(name)) give(value, name);
    }
    const name = names.get(value) as string;
    return { routing_value: value, name, is_new: !existing.has(name) };
  });
}

function isTenantId(text: string): boolean {
  return tenantId.safeParse(text).data === text;
}

/** "Café Noir" gives `cafe-noir` and 42 gives `t-42`. Later attempts add a hash of the value. */
function candidate(value: string, attempt: number): string {
  const words =
    value
      .normalize('NFKD')
      .replace(/\p{M}/gu, '')
      .toLowerCase()
      .match(/[a-z0-9]+/g) ?? [];
  const slug = [...(/^[a-z]/.test(words[0] ?? '') ? [] : ['t']), ...words].join('-');
  if (attempt === 0 && words.length > 0) return slug;
  const hash = createHash('sha256').update(`${attempt}:${value}`).digest('hex').slice(0, HASH_LENGTH);
  return `${slug.slice(0, MAX_ID_LENGTH - HASH_LENGTH - 1).replace(/-$/, '')}-${hash}`;
}
