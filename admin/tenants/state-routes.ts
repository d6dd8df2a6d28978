import pTimeout from 'p-timeout';
import { z } from 'zod';
import type { Tenant, TenantStatus } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import type { EventType } from '../audit/events.js';
import { audit } from '../audit/record.js';
import { catchUpTenant } from '../blueprints/catch-up.js';
import { makePasswords, type NewPassword, rotatePasswords, rotationBody } from '../credentials/route-passwords.js';
import { flag } from '../http/fields.js';
import { type ProjectRequest, route } from '../http/route.js';
import { describeTenant, tenantDetail } from './describe.js';
import { tenantStatus } from './fields.js';
import { startProvisioning } from './provision.js';
import { beginPurge, finishPurge } from './purge.js';
import { deletionWarnings, suspensionWarnings } from './state-warnings.js';
import { databasesOfTenant, requireTenant } from './store.js';
import { requireAllowed, type TenantEvent, transition } from './transitions.js';

const state = z.object({ tenant_id: z.string(), status: tenantStatus });
const stateReply = state.extend({ tenant: state, warnings: z.array(z.string()) });
type StateReply = z.infer<typeof stateReply>;

/** How long the reply to a hard delete waits for a server that neither answers nor refuses. */
const PURGE_PATIENCE_MS = 20_000;
const WITHOUT_PASSWORDS: TenantStatus[] = ['provisioning', 'failed', 'deleted', 'partially_deleted'];

export const suspendTenant = route({
  method: 'post',
  path: '/tenants/{id}/suspend',
  summary: 'Suspend a tenant, ending its connections',
  reach: 'tenant',
  reply: stateReply,
  handle: async (request) =>
    change(request, await requireTenant(request, request.params.id), 'suspend', 'tenant.suspended'),
});

export const resumeTenant = route({
  method: 'post',
  path: '/tenants/{id}/resume',
  summary: 'Resume a suspended tenant',
  reach: 'tenant',
  reply: stateReply,
  handle: async (request) =>
    bringBack(request, await requireTenant(request, request.params.id), 'resume', 'tenant.resumed'),
});

export const deleteTenant = route({
  method: 'delete',
  path: '/tenants/{id}',
  summary: 'Put a tenant in the trash, or delete it for good',
  reach: 'tenant',
  query: z.object({ hard: flag.default(false) }),
  reply: stateReply,
  async handle(request) {
    const { services } = request;
    const tenant = await requireTenant(request, request.params.id);
    const warnings = await deletionWarnings(services.catalog, tenant);
    if (!request.query.hard) return change(request, tenant, 'trash', 'tenant.deleted', warnings);
    await services.catalog.transaction().execute(async (transaction) => {
      await beginPurge(transaction, tenant.id);
      await audit(transaction, request, 'tenant.purged', { tenant_id: tenant.name });
    });
    const purged = finishPurge(services, tenant.id).then(
      () => true,
      (error: unknown) => services.log.warn({ err: error, tenant: tenant.id }, 'a deletion is left to its job'),
    );
    const gone = await pTimeout(purged, { milliseconds: PURGE_PATIENCE_MS, message: false });
    return reply(tenant, gone ? 'deleted' : 'partially_deleted', warnings);
  },
});

export const restoreTenant = route({
  method: 'post',
  path: '/tenants/{id}/restore',
  summary: 'Bring a tenant back from the trash',
  reach: 'tenant',
  reply: stateReply,
  async handle(request) {
    const tenant = await requireTenant(request, request.params.id);
    const built = (await databasesOfTenant(request.services.catalog, tenant.id)).every(
      ({ database_id }) => database_id,
    );
    if (built) return bringBack(request, tenant, 'restore', 'tenant.restored');
    return change(request, tenant, 'reprovision', 'tenant.restored');
  },
});

export const rotateTenantPasswords = route({
  method: 'post',
  path: '/tenants/{id}/rotate-password',
  summary: "Replace a tenant's own passwords",
  reach: 'tenant',
  body: rotationBody,
  reply: tenantDetail,
  async handle(request) {
    const { services, project, body } = request;
    const tenant = await requireTenant(request, request.params.id);
    if (WITHOUT_PASSWORDS.includes(tenant.status)) {
      throw new ApiError(
        'conflict',
        `Tenant "${tenant.name}" is ${tenant.status}; rotate its passwords once it is ready.`,
      );
    }
    const passwords = new Map<string, NewPassword[]>();
    for (const { route_id } of await databasesOfTenant(services.catalog, tenant.id)) {
      passwords.set(route_id, await makePasswords(services, project));
    }
    await services.catalog.transaction().execute(async (transaction) => {
      for (const [routeId, fresh] of passwords) await rotatePasswords(transaction, routeId, fresh, body.grace_seconds);
      await audit(transaction, request, 'tenant.password_rotated', { tenant_id: tenant.name, ...body });
    });
    return describeTenant(services, tenant, request.caller);
  },
});

/** A tenant gets the deployments that it missed before it serves again. */
async function bringBack(
  request: ProjectRequest,
  tenant: Tenant,
  event: TenantEvent,
  audited: EventType,
): Promise<StateReply> {
  await requireAllowed(request.services.catalog, tenant, event);
  const warnings = await catchUpTenant(request.services, tenant.id);
  return change(request, tenant, event, audited, [...suspensionWarnings(tenant), ...warnings]);
}

function change(
  request: ProjectRequest,
  tenant: Tenant,
  event: TenantEvent,
  audited: EventType,
  warnings: string[] = [],
): Promise<StateReply> {
  return request.services.catalog.transaction().execute(async (transaction) => {
    const { status } = await transition(transaction, tenant.id, event);
    if (status === 'provisioning') await startProvisioning(transaction, tenant.id);
    await audit(transaction, request, audited, { tenant_id: tenant.name });
    return reply(tenant, status, warnings);
  });
}

function reply({ name }: Tenant, status: TenantStatus, warnings: string[]): StateReply {
  return { tenant_id: name, status, tenant: { tenant_id: name, status }, warnings };
}
