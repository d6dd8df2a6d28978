import type { Client } from './admin.js';
import type { Reply } from './api-types.js';
import { TenantryError } from './error.js';
import { plural } from './plural.js';
import { pause } from './transport.js';

export type Tenant = Reply<'get', '/tenants/{id}'>;
export type Deployment = Reply<'get', '/deployments/{job_id}'>;
export type DataImport = Reply<'get', '/workspaces/{id}/import-data/status'>;
export type Evacuation = Reply<'get', '/servers/{id}/evacuation'>;

export interface WaitOptions<State> {
  /** Ends the wait, not the job. */
  signal?: AbortSignal;
  onProgress?(state: State): void;
}

const LONGEST_PAUSE_MS = 1_000;
/** A job survives a restart of its node, and so does the wait for it. */
const OUTAGE_PATIENCE_MS = 60_000;
const BUSY: Tenant['status'][] = ['provisioning', 'syncing', 'migrating', 'restoring', 'recovering'];

/** Reads a state again and again until it is final. */
export async function poll<State>(
  read: () => Promise<State>,
  isFinal: (state: State) => boolean,
  { signal, onProgress }: WaitOptions<State> = {},
): Promise<State> {
  let answeredAt = Date.now();
  for (let ms = 50; ; ms = Math.min(ms * 1.3, LONGEST_PAUSE_MS)) {
    try {
      const state = await read();
      answeredAt = Date.now();
      onProgress?.(state);
      if (isFinal(state)) return state;
    } catch (error) {
      const passing = error instanceof TenantryError && ['network', 'unavailable', 'rate_limited'].includes(error.code);
      if (!passing || Date.now() - answeredAt > OUTAGE_PATIENCE_MS) throw error;
    }
    await pause(ms, signal);
  }
}

/** Waits until the tenant's provisioning, move, rollback or recovery has ended, and throws if it failed. */
export async function waitForTenant(client: Client, id: string, options: WaitOptions<Tenant> = {}): Promise<Tenant> {
  const read = (): Promise<Tenant> => client.get('/tenants/{id}', { path: { id }, signal: options.signal });
  const tenant = await poll(read, ({ status }) => !BUSY.includes(status), options);
  // A load's warnings tell of what was never to be copied.
  const hasFailed = tenant.last_error && !tenant.last_error.startsWith('The load is complete.');
  if (tenant.status !== 'failed' && !hasFailed) return tenant;
  const { status, last_error } = tenant;
  throw new TenantryError('job_failed', `Tenant "${id}" is ${status}: ${last_error}`, {
    tenant_id: id,
    status,
    last_error,
  });
}

/** Waits until a database that is `removing` is gone, and throws if it is kept. */
export async function waitForRemoval(
  client: Client,
  id: string,
  blueprint: string,
  options: WaitOptions<Tenant> = {},
): Promise<Tenant> {
  const read = (): Promise<Tenant> => client.get('/tenants/{id}', { path: { id }, signal: options.signal });
  const isGone = ({ databases }: Tenant): boolean => databases.every((database) => database.blueprint !== blueprint);
  const tenant = await poll(
    read,
    (state) => isGone(state) || Boolean(state.last_error?.startsWith('The removal')),
    options,
  );
  if (isGone(tenant)) return tenant;
  throw new TenantryError('job_failed', tenant.last_error ?? '', { tenant_id: id, last_error: tenant.last_error });
}

/** Waits until the deployment has ended, and throws unless it completed. */
export async function waitForDeployment(
  client: Client,
  job_id: string,
  options: WaitOptions<Deployment> = {},
): Promise<Deployment> {
  const read = (): Promise<Deployment> =>
    client.get('/deployments/{job_id}', { path: { job_id }, signal: options.signal });
  const deployment = await poll(read, ({ status }) => status !== 'pending' && status !== 'running', options);
  if (deployment.status === 'completed') return deployment;
  const outcome =
    deployment.status === 'failed'
      ? `failed on ${deployment.failed_tenants} of ${plural(deployment.total_tenants, 'tenant')}`
      : 'was cancelled';
  throw new TenantryError('job_failed', `Deployment ${job_id} ${outcome}.`, deployment);
}

/** Waits until the data import has ended, and throws unless it completed. */
export async function waitForImport(
  client: Client,
  workspace: string,
  import_id: string,
  options: WaitOptions<DataImport> = {},
): Promise<DataImport> {
  const input = { path: { id: workspace }, query: { import_id }, signal: options.signal };
  const read = (): Promise<DataImport> => client.get('/workspaces/{id}/import-data/status', input);
  const state = await poll(read, ({ status }) => status !== 'pending' && status !== 'running', options);
  if (state.status === 'completed') return state;
  throw new TenantryError('job_failed', `Import ${import_id} failed.`, state);
}

/** Waits until the server's evacuation has ended, however that was. */
export function followEvacuation(
  client: Client,
  id: string,
  options: WaitOptions<Evacuation> = {},
): Promise<Evacuation> {
  const read = (): Promise<Evacuation> =>
    client.get('/servers/{id}/evacuation', { path: { id }, signal: options.signal });
  return poll(read, ({ status }) => status === 'completed' || status === 'incomplete', options);
}

/** Waits until the server's evacuation has ended, and throws if it has left a database. */
export async function waitForEvacuation(
  client: Client,
  id: string,
  options: WaitOptions<Evacuation> = {},
): Promise<Evacuation> {
  const evacuation = await followEvacuation(client, id, options);
  if (evacuation.status === 'completed') return evacuation;
  throw new TenantryError('job_failed', `The evacuation of server ${id} has left some databases.`, evacuation);
}
