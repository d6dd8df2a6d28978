import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Tenant, TenantStatus } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';

interface Transition {
  from: readonly TenantStatus[];
  to: TenantStatus;
  /** Completes "cannot be …". */
  verb: string;
}

/** Every change of status that a tenant can make. */
const TRANSITIONS = {
  provisioned: { from: ['provisioning'], to: 'ready', verb: 'provisioned' },
  fail: { from: ['provisioning'], to: 'failed', verb: 'marked as failed' },
  suspend: { from: ['ready'], to: 'suspended', verb: 'suspended' },
  resume: { from: ['suspended'], to: 'ready', verb: 'resumed' },
  trash: { from: ['ready', 'suspended', 'failed'], to: 'deleted', verb: 'deleted' },
  restore: { from: ['deleted'], to: 'ready', verb: 'restored from the trash' },
  reprovision: { from: ['deleted'], to: 'provisioning', verb: 'restored from the trash' },
  purge: {
    from: ['ready', 'suspended', 'failed', 'deleted', 'partially_deleted'],
    to: 'partially_deleted',
    verb: 'deleted',
  },
  move: { from: ['ready'], to: 'syncing', verb: 'moved' },
  cutOver: { from: ['syncing'], to: 'migrating', verb: 'cut over' },
  resync: { from: ['migrating'], to: 'syncing', verb: 'synced again' },
  rollback: { from: ['ready'], to: 'restoring', verb: 'rolled back' },
  load: { from: ['ready'], to: 'restoring', verb: 'loaded' },
  recover: { from: ['ready'], to: 'recovering', verb: 'recovered' },
  settle: { from: ['syncing', 'migrating', 'restoring', 'recovering'], to: 'ready', verb: 'made ready' },
} as const satisfies Record<string, Transition>;

export type TenantEvent = keyof typeof TRANSITIONS;

const WAYS_OUT: Partial<Record<TenantStatus, string>> = {
  ready: 'there is nothing to do',
  suspended: 'resume it first',
  deleted: 'restore it from the trash, or delete it with ?hard=true',
  partially_deleted: 'it is being deleted for good',
  failed: 'delete it with ?hard=true and create it again',
};

const REASONS: Partial<Record<TenantStatus, string>> = { deleted: 'tenant_in_trash', failed: 'tenant_failed' };

/** Changes a tenant's status, or throws the 409. `error` becomes its `last_error`, which is otherwise cleared. */
export async function transition(
  transaction: Catalog,
  tenantId: string,
  event: TenantEvent,
  { error }: { error?: string | null } = {},
): Promise<Tenant> {
  const tenant = await lockTenant(transaction, tenantId);
  await requireAllowed(transaction, tenant, event);
  const { to } = TRANSITIONS[event];
  const trashed = to === 'deleted' || to === 'partially_deleted';
  return transaction
    .updateTable('tenants')
    .set({ status: to, last_error: error ?? null, deleted_at: trashed ? sql`coalesce(deleted_at, now())` : null })
    .set({ was_suspended: tenant.status === 'suspended' })
    .where('id', '=', tenantId)
    .returningAll()
    .executeTakeFirstOrThrow();
}

/** For a change of which databases it has, during which it goes on serving. */
export function requireReady({ name, status }: Tenant): void {
  if (status === 'ready') return;
  const wayOut = WAYS_OUT[status] ?? 'try again when that has finished';
  const message = `Tenant "${name}" cannot gain or lose a database while it is ${status}; ${wayOut}.`;
  throw new ApiError('conflict', message, { reason: REASONS[status], tenant_id: name, status });
}

export function allows({ status }: Tenant, event: TenantEvent): boolean {
  return (TRANSITIONS[event] as Transition).from.includes(status);
}

/** Throws what `transition` would, for work that must come before it. */
export async function requireAllowed(catalog: Catalog, tenant: Tenant, event: TenantEvent): Promise<void> {
  const { verb, to } = TRANSITIONS[event];
  const fields = { reason: REASONS[tenant.status], tenant_id: tenant.name, status: tenant.status };
  const refuse = (state: string, wayOut = 'try again when that has finished'): ApiError =>
    new ApiError('conflict', `Tenant "${tenant.name}" cannot be ${verb} while it is ${state}; ${wayOut}.`, fields);
  if (!allows(tenant, event)) {
    const isDone = tenant.status === to && (event === 'suspend' || event === 'trash');
    if (!isDone) throw refuse(tenant.status, WAYS_OUT[tenant.status]);
    const where = event === 'trash' ? 'in the trash already; ?hard=true deletes it for good' : 'suspended already';
    throw new ApiError('conflict', `Tenant "${tenant.name}" is ${where}.`, fields);
  }
  if (event === 'move' || event === 'rollback' || event === 'load' || event === 'recover') {
    const manual = catalog
      .selectFrom('backups')
      .select('id')
      .where('owner_id', '=', tenant.id)
      .where('type', 'in', ['manual', 'pre_removal']);
    if (await manual.where('status', '=', 'running').executeTakeFirst()) throw refuse('being backed up');
  }
  // A drain moves these two as they are, since the statuses of a move would let clients in.
  if (tenant.status === 'suspended' || tenant.status === 'deleted') {
    const move = catalog.selectFrom('moves').select('id').where('owner_id', '=', tenant.id);
    if (await move.executeTakeFirst()) throw refuse('moving to another server');
  }
}

export function lockTenant(transaction: Catalog, tenantId: string): Promise<Tenant> {
  return transaction
    .selectFrom('tenants')
    .selectAll()
    .where('id', '=', tenantId)
    .forNoKeyUpdate()
    .executeTakeFirstOrThrow(() => new ApiError('not_found', 'This tenant has been deleted for good.'));
}
