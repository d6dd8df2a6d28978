import type { Reply } from '../../lib/api.js';

export type Tenant = Reply<'get', '/tenants/{id}'>;

export interface TenantProps {
  tenant: Tenant;
}

export const ISOLATION = { 1: 'Shared', 2: 'Dedicated' };

/** Why an action that needs one of these statuses cannot be taken now, if it cannot. */
export function unless({ status }: Tenant, ...statuses: Tenant['status'][]): string | false {
  return !statuses.includes(status) && `The tenant must be ${statuses.join(' or ')}`;
}

/** A tenant is not shown as ready while its server is away. */
export function shownStatus({ status, databases }: { status: string; databases: { reachable: boolean }[] }): string {
  return status === 'ready' && databases.some(({ reachable }) => !reachable) ? 'unreachable' : status;
}
