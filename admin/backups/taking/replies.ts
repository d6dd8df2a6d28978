/** What the routes of backups, verifications and restores answer alike. */
import { setTimeout as sleep } from 'node:timers/promises';
import { ApiError } from '../../../shared/errors.js';
import type { Services } from '../../services.js';

/** Under the 30 seconds after which many clients and load balancers give up. */
const PATIENCE_MS = 25_000;
const POLL_MS = 50;

/** The row once its work has ended, or as it stands when a reply should wait no longer. */
export async function waitForEnd<Row extends { status: string }>(
  { signal }: Services,
  find: () => Promise<Row | undefined>,
): Promise<Row | undefined> {
  const deadline = performance.now() + PATIENCE_MS;
  for (;;) {
    const row = await find();
    const underWay = row?.status === 'running' || row?.status === 'queued';
    if (!underWay || performance.now() > deadline || signal.aborted) return row;
    await sleep(POLL_MS);
  }
}

export function noSuchBackup(tenant_id: string): ApiError {
  const message = `Tenant "${tenant_id}" has no such backup; GET /tenants/${tenant_id}/backups lists them.`;
  return new ApiError('not_found', message, { reason: 'no_such_backup', tenant_id });
}
