import type { VNode } from 'preact';
import { plural } from '../lib/format.js';
import { useLoad } from '../lib/load.js';
import { useProject } from '../lib/project.js';
import { Notice } from '../ui/states.js';

const POLL_MS = 10_000;

/** Stands above every page while some of the project's databases are on a server that cannot be reached. */
export function Outage(): VNode | null {
  const { api, path } = useProject();
  const { data } = useLoad(
    () => api.get('/projects/{id}/outage', { path }),
    [path.id],
    () => POLL_MS,
  );
  if (!data) return null;
  const affected = [
    ...(data.tenants > 0 ? [plural(data.tenants, 'tenant')] : []),
    ...data.workspaces.map((name) => `workspace ${name}`),
    ...data.branches.map((name) => `branch ${name}`),
  ];
  if (affected.length === 0) return null;
  return (
    <Notice tone="bad">
      A database server is unreachable. This affects {new Intl.ListFormat('en').format(affected)}. The operator can
      bring it back, or evacuate it to rebuild them elsewhere from their backups.
    </Notice>
  );
}
