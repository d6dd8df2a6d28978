import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { ProjectRequest } from '../http/route.js';
import type { EventType } from './events.js';

/** A request, or someone else who acts: by default, Tenantry itself. */
export type Actor = Pick<ProjectRequest, 'caller' | 'http'> | { actor?: string; requestId?: string };

/** A request, or the id of the project in which someone else acts. */
export type Origin =
  Pick<ProjectRequest, 'caller' | 'project' | 'http'> | { projectId: string; actor?: string; requestId?: string };

export function actorOf(who: Actor): { actor: string; requestId?: string } {
  if ('caller' in who) return { actor: who.caller.actor, requestId: who.http.get('requestId') };
  return { actor: who.actor ?? 'system', requestId: who.requestId };
}

/** Records a change, named like `tenant.created`. Pass the transaction that makes it, and no secret. */
export async function audit(
  transaction: Catalog,
  origin: Origin,
  event: EventType,
  details: Record<string, unknown> = {},
): Promise<void> {
  const { actor, requestId: request_id } = actorOf(origin);
  const project_id = 'caller' in origin ? origin.project.id : origin.projectId;
  await transaction.insertInto('audit_events').values({ project_id, actor, request_id, event, details }).execute();
}

/** Records a change to who has access in every project of these organizations. */
export async function auditAcross(
  transaction: Catalog,
  who: Actor,
  organizationIds: string[],
  event: EventType,
  details: Record<string, unknown>,
): Promise<void> {
  const { actor, requestId } = actorOf(who);
  await sql`
    INSERT INTO audit_events (project_id, actor, request_id, event, details)
    SELECT id, ${actor}, ${requestId}, ${event}, ${JSON.stringify(details)}::jsonb FROM projects
    WHERE organization_id = ANY(${organizationIds}) AND deleted_at IS NULL`.execute(transaction);
}

/** Tells a project's webhooks of a failure that is no change, and so not in the audit trail. */
export async function tellWebhooks(
  transaction: Catalog,
  projectId: string,
  event: EventType,
  details: Record<string, unknown>,
): Promise<void> {
  await sql`SELECT tell_webhooks(${projectId}, ${event}, ${JSON.stringify(details)})`.execute(transaction);
}

/** The details of an update: the new values, and under `previous` what those fields held before. */
export function withPrevious(changes: object, before: object): Record<string, unknown> {
  return { ...changes, previous: Object.fromEntries(Object.entries(before).filter(([field]) => field in changes)) };
}
