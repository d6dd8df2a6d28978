import type { Catalog } from '../../shared/catalog/catalog.js';
import type { ProjectRequest } from '../http/route.js';

/** A request, or the id of the project in which someone else acts: by default, Tenantry itself. */
export type Origin =
  Pick<ProjectRequest, 'caller' | 'project' | 'http'> | { projectId: string; actor?: string; requestId?: string };

/** Records a change, named like `tenant.created`. Pass the transaction that makes it, and no secret. */
export async function audit(
  transaction: Catalog,
  origin: Origin,
  event: string,
  details: Record<string, unknown> = {},
): Promise<void> {
  const who =
    'caller' in origin
      ? { project_id: origin.project.id, actor: origin.caller.actor, request_id: origin.http.get('requestId') }
      : { project_id: origin.projectId, actor: origin.actor ?? 'system', request_id: origin.requestId };
  await transaction
    .insertInto('audit_events')
    .values({ ...who, event, details })
    .execute();
}
