import { z } from 'zod';
import { mapLimited } from '../../shared/concurrency.js';
import { withSession } from '../blueprints/session.js';
import { describeFailure, findTargets, type TenantTarget } from '../blueprints/upgrade.js';
import { versionName } from '../blueprints/version-name.js';
import type { VersionComparer } from '../engine/schema.js';
import { engineOf } from '../engine.js';
import { pageQuery, pageReply, paginate } from '../http/pagination.js';
import { route } from '../http/route.js';
import type { Services } from '../services.js';
import { requireBlueprint } from './blueprint-routes.js';

const TENANTS_AT_ONCE = 2;

const tenantDrift = z.object({
  tenant_id: z.string(),
  version: z.string(),
  /** Null when its schema could not be read; `error` then says why. */
  drifted: z.boolean().nullable(),
  differences: z.array(z.string()),
  error: z.string().optional(),
});

export const readDrift = route({
  method: 'get',
  path: '/blueprints/{name}/drift',
  summary: "Compare each tenant's real schema with its version",
  query: pageQuery,
  reply: pageReply.extend({ tenants: z.array(tenantDrift) }),
  async handle(request) {
    const { services } = request;
    const workspace = await requireBlueprint(request);
    const tenants = services.catalog
      .selectFrom('tenant_databases')
      .innerJoin('tenants', 'tenants.id', 'tenant_id')
      .select('tenant_id')
      .where('workspace_id', '=', workspace.id)
      .where('deleted_at', 'is', null);
    const { rows, page } = await paginate(tenants, request.query, ['tenants.name']);
    const targets = await findTargets(services.catalog, 'workspace_id', workspace.id);
    const byId = new Map(targets.map((target) => [target.tenant_id, target]));
    const compare = engineOf(workspace).schema.versions.comparer(services, workspace);
    const listed = rows.flatMap(({ tenant_id }) => byId.get(tenant_id) ?? []);
    return {
      ...page,
      tenants: await mapLimited(listed, TENANTS_AT_ONCE, (target) => inspect(services, target, compare)),
    };
  },
});

async function inspect(
  services: Services,
  target: TenantTarget,
  compare: VersionComparer,
): Promise<z.infer<typeof tenantDrift>> {
  const { name: tenant_id, database } = target;
  const unread = { tenant_id, version: versionName(target.version), drifted: null, differences: [] };
  if (!database) return { ...unread, error: 'it has no database yet' };
  try {
    const found = await withSession(services, database, (session) => session.readShape());
    const { version, partOf, stepsUndone, shape } = found;
    const differences = await compare(version, database.server, shape);
    if (stepsUndone)
      differences.unshift(`version ${versionName(partOf ?? version)} is partly undone; withdraw it again`);
    else if (partOf) differences.unshift(`version ${versionName(partOf)} is partly applied; retry its deployment`);
    return { tenant_id, version: versionName(version), drifted: differences.length > 0, differences };
  } catch (error) {
    return { ...unread, error: describeFailure(error) };
  }
}
