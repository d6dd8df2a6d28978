import { pipeline } from 'node:stream/promises';
import { RESPONSE_ALREADY_SENT } from '@hono/node-server/utils/response';
import { z } from 'zod';
import { ApiError } from '../../shared/errors.js';
import { audit } from '../audit/record.js';
import { engineOf } from '../engine.js';
import { route } from '../http/route.js';
import { ReadAhead } from '../imports/read-ahead.js';
import { requireServersOf } from '../servers/reachability.js';
import { databaseOfRoute } from '../servers/store.js';
import { nodeState } from '../services.js';
import { blueprintName } from '../tenants/fields.js';
import { requireDatabase, requireTenant } from '../tenants/store.js';

const EXPORTS_PER_PROJECT = 2;
/** An export holds a snapshot, and with it a deployment. */
const SILENCE_MS = 60_000;

const running = nodeState(() => new Map<string, number>());

export const exportTenant = route({
  method: 'get',
  path: '/tenants/{id}/export',
  summary: "Download a tenant's database, as a file that its engine's own tools read",
  role: 'admin',
  reach: 'tenant',
  query: z.object({ blueprint: blueprintName }),
  async handle(request) {
    const { services, project, query } = request;
    const tenant = await requireTenant(request, request.params.id);
    const { route_id, route_name, database_id } = await requireDatabase(services.catalog, tenant, query.blueprint);
    if (!database_id)
      throw new ApiError('conflict', `Tenant "${tenant.name}" is ${tenant.status}, and has no data yet.`);
    await requireServersOf(services, tenant.id);
    const database = await databaseOfRoute(services.catalog, route_id);
    const { transfer } = engineOf(database.server);
    const leave = takePlace(running(services), project.id);
    const file = new ReadAhead(transfer.export(services, database));
    try {
      // Until the first bytes, a failure can still be an ordinary reply.
      await file.more();
      await audit(services.catalog, request, 'tenant.exported', { tenant_id: tenant.name, blueprint: query.blueprint });
      const { outgoing } = request.http.env;
      outgoing.setTimeout(SILENCE_MS, () => outgoing.destroy());
      outgoing.writeHead(200, {
        'Content-Type': 'application/octet-stream',
        'Content-Disposition': `attachment; filename="${route_name}.${transfer.fileExtension}"`,
        'Cache-Control': 'no-store',
      });
      // A failure cuts the connection, so that no client takes a part for the whole.
      await pipeline(file.rest(), outgoing).catch((err: unknown) =>
        services.log.warn({ err }, 'an export was cut off'),
      );
      return RESPONSE_ALREADY_SENT;
    } finally {
      file.close();
      leave();
    }
  },
});

function takePlace(counts: Map<string, number>, projectId: string): () => void {
  const add = (change: number): void => void counts.set(projectId, (counts.get(projectId) ?? 0) + change);
  if ((counts.get(projectId) ?? 0) >= EXPORTS_PER_PROJECT) {
    const message = `The project has ${EXPORTS_PER_PROJECT} exports under way; try again when one has ended.`;
    throw new ApiError('rate_limited', message, {}, { 'Retry-After': '5' });
  }
  add(1);
  return () => add(-1);
}
