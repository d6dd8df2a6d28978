import { z } from 'zod';
import type { Catalog } from '../../../shared/catalog/catalog.js';
import type { Server, Tenant } from '../../../shared/catalog/tables/core.js';
import { ApiError } from '../../../shared/errors.js';
import { audit } from '../../audit/record.js';
import { planOf } from '../../auth/plans.js';
import { lostUndoWarnings } from '../../backup-store/undo.js';
import { NO_ARCHIVE } from '../../backup-store/window.js';
import { engineOf } from '../../engine.js';
import { type ProjectRequest, route } from '../../http/route.js';
import { claimServer } from '../../servers/dedicated.js';
import { chooseSharedServer } from '../../servers/placement.js';
import { requireServersOf } from '../../servers/reachability.js';
import { regionName } from '../../servers/regions.js';
import { databaseOfRoute } from '../../servers/store.js';
import { blueprintName, isolationLevel, tenantStatus } from '../fields.js';
import { checkServerLimit } from '../plan-limits.js';
import { type RoutedTenantDatabase, requireDatabase, requireTenant } from '../store.js';
import { requireAllowed, transition } from '../transitions.js';
import { beginMove } from './job.js';
import { nameOfRoute } from './store.js';

const body = z.object({
  blueprint: blueprintName,
  isolation_level: isolationLevel,
  region: regionName.nullish(),
  dry_run: z.boolean().optional().describe('Check the request and give its warnings, but start nothing'),
});
type MoveRequest = ProjectRequest<z.infer<typeof body>>;

const reply = z.object({
  tenant_id: z.string(),
  blueprint: z.string(),
  status: tenantStatus,
  from: isolationLevel,
  to: isolationLevel,
  from_region: z.string().optional(),
  to_region: z.string().optional(),
  live: z.boolean().describe('False if queries wait for the whole copy'),
  warnings: z.array(z.string()).describe('What may lengthen the pause at cutover, and what changes or is lost unasked'),
});

type Change = Omit<z.infer<typeof reply>, 'status' | 'live' | 'warnings'>;

interface Started {
  change: Change;
  target: Server;
}

export const changeIsolation = route({
  method: 'patch',
  path: '/tenants/{id}/isolation',
  summary: "Move one of a tenant's databases to another isolation level or region, live",
  reach: 'tenant',
  body,
  reply,
  async handle(request) {
    const { services } = request;
    const tenant = await requireTenant(request, request.params.id);
    const { route_id } = await requireDatabase(services.catalog, tenant, request.body.blueprint);
    await requireAllowed(services.catalog, tenant, 'move');
    await requireServersOf(services, tenant.id);
    const source = await databaseOfRoute(services.catalog, route_id);
    const warnings = await engineOf(source.server).replication.pauseWarnings(services, source);
    warnings.push(...(await lostUndoWarnings(services.catalog, tenant.id, route_id)));
    const { dry_run, region } = request.body;
    const { change, target } = dry_run
      ? await dryRun(request, tenant)
      : await services.catalog.transaction().execute((transaction) => start(request, transaction, tenant));
    const live = ![source.server, target].some(({ lacks }) => lacks.includes('live_moves'));
    if (!live) {
      const seconds = services.config.waitLimitMs / 1000;
      warnings.unshift(
        `One of the two servers gives no superuser, so queries wait for the whole copy; those that wait over ${seconds} s fail.`,
      );
    }
    if (change.to === 2 && target.lacks.includes('recovery')) warnings.push(NO_ARCHIVE);
    if (change.to_region && !region) {
      warnings.push(
        `The database leaves region "${change.from_region}" for "${change.to_region}", since no dedicated server is free in its own.`,
      );
    }
    if (change.from === 2 && change.to === 1)
      warnings.push('On level 1 it cannot be recovered to a point in time, only rolled back to a backup.');
    return { ...change, status: dry_run ? tenant.status : ('syncing' as const), live, warnings };
  },
});

async function dryRun(request: MoveRequest, tenant: Tenant): Promise<Started> {
  const transaction = await request.services.catalog.startTransaction().execute();
  try {
    return await start(request, transaction, tenant);
  } finally {
    await transaction.rollback().execute();
  }
}

async function start(request: MoveRequest, transaction: Catalog, tenant: Tenant): Promise<Started> {
  const { blueprint, isolation_level: to, region } = request.body;
  await transition(transaction, tenant.id, 'move');
  const present = await requireDatabase(transaction, tenant, blueprint);
  if (present.isolation_level === to && present.region === (region ?? present.region)) {
    throw new ApiError(
      'conflict',
      `This database is at isolation level ${to} in region "${present.region}" already; name another level or region.`,
    );
  }
  const target = await chooseTarget(request, transaction, present);
  await beginMove(transaction, present.route_id, await databaseOfRoute(transaction, present.route_id), target);
  const regions = target.region === present.region ? {} : { from_region: present.region, to_region: target.region };
  const change = { tenant_id: tenant.name, blueprint, from: present.isolation_level, to, ...regions };
  await audit(transaction, request, 'tenant.move_started', change);
  return { change, target };
}

async function chooseTarget(
  { services, project, body }: MoveRequest,
  transaction: Catalog,
  present: RoutedTenantDatabase,
): Promise<Server> {
  const place = { engine: present.engine, region: body.region ?? present.region };
  if (body.isolation_level === 1)
    return chooseSharedServer(
      services,
      { ...place, name: await nameOfRoute(transaction, present.route_id) },
      transaction,
    );
  const server = await claimServer(services, transaction, {
    ...place,
    tenantId: present.tenant_id,
    anyRegion: !body.region,
  });
  await checkServerLimit(transaction, project.id, await planOf(transaction, project.id));
  return server;
}
