import { z } from 'zod';
import type { StoredShape } from '../../shared/catalog/tables/blueprints.js';
import type { Server, Workspace } from '../../shared/catalog/tables/core.js';
import { mapLimited } from '../../shared/concurrency.js';
import { pageQuery, pageReply, paginate } from '../http/pagination.js';
import { route } from '../http/route.js';
import { withDatabase } from '../servers/connections.js';
import type { Services } from '../services.js';
import { requireBlueprint } from './routes.js';
import { compareShapes, describeDifferences, readShape } from './schema/shape.js';
import { readProgress } from './schema/version-record.js';
import { withScratch } from './templates.js';
import { describeFailure, findTargets, type TenantTarget } from './upgrade.js';
import { versionName } from './version-name.js';
import { readVersionShape } from './versions.js';

const TENANTS_AT_ONCE = 2;

const tenantDrift = z.object({
  tenant_id: z.string(),
  version: z.string(),
  /** Null when its schema could not be read; `error` then says why. */
  drifted: z.boolean().nullable(),
  differences: z.array(z.string()),
  error: z.string().optional(),
});

type ShapeOfVersion = (version: number, major: number, server: Server) => Promise<StoredShape>;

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
    const shapeOf = shapesOfVersions(services, workspace);
    const listed = rows.flatMap(({ tenant_id }) => byId.get(tenant_id) ?? []);
    return {
      ...page,
      tenants: await mapLimited(listed, TENANTS_AT_ONCE, (target) => inspect(services, target, shapeOf)),
    };
  },
});

async function inspect(
  services: Services,
  target: TenantTarget,
  shapeOf: ShapeOfVersion,
): Promise<z.infer<typeof tenantDrift>> {
  const { name: tenant_id, database } = target;
  const unread = { tenant_id, version: versionName(target.version), drifted: null, differences: [] };
  if (!database) return { ...unread, error: 'it has no database yet' };
  try {
    const { version, stepsDone, shape } = await withDatabase(services, database, 'owner', async (client) => {
      await client.query('BEGIN ISOLATION LEVEL REPEATABLE READ');
      return { shape: await readShape(client), ...(await readProgress(client)) };
    });
    const differences = describeDifferences(compareShapes(await shapeOf(version, shape.major, database.server), shape));
    if (stepsDone > 0)
      differences.unshift(`version ${versionName(version + 1)} is partly applied; retry its deployment`);
    return { tenant_id, version: versionName(version), drifted: differences.length > 0, differences };
  } catch (error) {
    return { ...unread, error: describeFailure(error) };
  }
}

/** Each major version of PostgreSQL prints definitions its own way, so on another one the version is built anew. */
export function shapesOfVersions(services: Services, workspace: Workspace): ShapeOfVersion {
  const shapes = new Map<string, Promise<StoredShape>>();
  const read: ShapeOfVersion = async (version, major, server) => {
    const shape = await readVersionShape(services.catalog, workspace.id, version);
    return shape?.major === major ? shape : withScratch(services, { workspace, version, server }, readShape);
  };
  return (version, major, server) => {
    const key = `${version} ${major}`;
    const shape = shapes.get(key) ?? read(version, major, server);
    shapes.set(key, shape);
    return shape;
  };
}
