import { localTime } from '../../shared/client/local-time.js';
import { type Tenant, waitForTenant } from '../../shared/client/wait.js';
import type { Session } from '../session.js';
import { fieldsText } from '../terminal/output.js';
import { withProgress } from '../terminal/progress.js';

const DOING: Partial<Record<Tenant['status'], string>> = {
  provisioning: 'Setting up its server',
  syncing: 'Copying, while queries run',
  migrating: 'Switching over, while queries wait',
  restoring: 'Bringing its data in',
  recovering: 'Recovering its data',
};

export interface ConnectionStrings {
  connection_string: string;
  direct_connection_string: string;
  tls?: string;
}

export function connectionFields({
  connection_string: pooled,
  direct_connection_string: direct,
  tls,
}: ConnectionStrings): object {
  return pooled === direct ? { url: pooled, tls } : { pooled, direct, tls };
}

export function statusOf({
  status,
  databases,
}: {
  status: string;
  databases: { reachable: boolean; over_quota: boolean }[];
}): string {
  if (databases.some(({ reachable }) => !reachable)) return `${status}, but its server is unreachable`;
  return databases.some(({ over_quota }) => over_quota) ? `${status}, but over its storage quota` : status;
}

export function versionText({
  blueprint,
  version,
  held,
}: {
  blueprint: string;
  version: string;
  held: boolean;
}): string {
  return `${blueprint} ${version}${held ? ' (held)' : ''}`;
}

export function showTenant(session: Session, tenant: Tenant): void {
  const { databases, recovery_undo, settings, ...fields } = tenant;
  const parts = databases.map(({ isolation_level, region, over_quota, connection, ...database }) => ({
    database: `${versionText(database)}, level ${isolation_level}, in ${region}`,
    storage: over_quota ? 'over max_storage_mb, so it takes no new data' : undefined,
    ...(connection && connectionFields(connection)),
  }));
  const window = fields.archive?.window;
  const archive = window
    ? { ...fields.archive, window: `${localTime(window.earliest, Math.ceil)} to ${localTime(window.latest)}` }
    : fields.archive;
  const own = Object.keys(settings).length > 0 ? settings : undefined;
  const whole = {
    ...fields,
    // The commands that get warnings have printed them.
    warnings: undefined,
    own_settings: own,
    status: statusOf(tenant),
    archive,
    recovery_undo_expires_at: recovery_undo.expires_at,
  };
  session.show(tenant, [whole, ...parts].map(fieldsText).join('\n\n'));
}

/** Shows the tenant once the job that was just begun on it has ended, or at once if the user does not wait. */
export async function followTenant(session: Session, id: string, wait: boolean | undefined): Promise<void> {
  const tenant = wait
    ? await withProgress((show) =>
        waitForTenant(session.api, id, {
          onProgress: ({ status }) => show(DOING[status] ?? status, DOING[status] ? undefined : 1),
        }),
      )
    : await session.api.get('/tenants/{id}', { path: { id } });
  showTenant(session, tenant);
}
