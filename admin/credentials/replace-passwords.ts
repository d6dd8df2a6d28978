import { sql } from 'kysely';
import { z } from 'zod';
import { mapLimited } from '../../shared/concurrency.js';
import type { LockedOrganization } from '../accounts/organization.js';
import { rankInProject, requireRank } from '../accounts/ranks.js';
import { audit } from '../audit/record.js';
import { flag } from '../http/fields.js';
import type { AccountRequest } from '../http/route.js';
import { type HeldPassword, heldPassword, holdingsReply } from './holdings.js';
import { graceSeconds, makePassword, requireRoomInGrace, saltOf } from './route-passwords.js';

/** Node has four threads for such work, and wire logins need them too. */
const VERIFIERS_AT_ONCE = 2;
const NAMED_IN_AUDIT = 100;

export const rotationQuery = z.object({
  rotate: flag.optional().describe('Also replace the database passwords that they were shown'),
  grace_seconds: z.coerce.number().pipe(graceSeconds).optional().describe('How long the replaced ones still work'),
});

export type Rotation = z.infer<typeof rotationQuery>;

/** The fields beside the reply of a change that takes access away. */
export const endedReply = z.object({
  rotated: z.array(heldPassword).describe('The passwords that were replaced. Whatever uses one needs the new one'),
  still_valid: holdingsReply.describe('What they may still hold, beyond the rights that they have now'),
});

/** Replaces just these passwords, if asked to; those of a database's other roles stay. Resolves to the replaced. */
export async function replacePasswords(
  request: AccountRequest,
  { transaction, principal, projects, project }: LockedOrganization,
  passwords: HeldPassword[],
  { rotate, grace_seconds = 0 }: Rotation,
): Promise<z.infer<typeof heldPassword>[]> {
  if (!rotate || passwords.length === 0) return [];
  const reached = projects.filter(({ id }) => passwords.some(({ project_id }) => project_id === id));
  for (const one of reached) {
    requireRank(rankInProject(principal, one), 'admin', `Rotating passwords in ${one.env} project ${one.name}`);
  }
  const salt = await saltOf(transaction, project.organization_id);
  const current = passwords.filter(({ expires_at }) => !expires_at);
  const successors = await mapLimited(current, VERIFIERS_AT_ONCE, async ({ route_id, role }) => ({
    route_id,
    ...(await makePassword(request.services.vault, salt, role)),
  }));
  const [ids, routeIds] = [passwords.map(({ id }) => id), passwords.map(({ route_id }) => route_id)];
  await sql`SELECT FROM routes WHERE id = ANY(${routeIds}) ORDER BY id FOR NO KEY UPDATE`.execute(transaction);
  await sql`
    UPDATE route_passwords SET expires_at = least(expires_at, now() + make_interval(secs => ${grace_seconds}))
    WHERE id = ANY(${ids})`.execute(transaction);
  await sql`DELETE FROM route_passwords WHERE route_id = ANY(${routeIds}) AND expires_at <= now()`.execute(transaction);
  await requireRoomInGrace(transaction, routeIds);
  // Meanwhile a database may have been deleted, or have had its own rotation.
  await sql`
    INSERT INTO route_passwords (route_id, role, sealed_password, verifier)
    SELECT successor.* FROM json_to_recordset(${JSON.stringify(successors)})
      AS successor (route_id uuid, role text, sealed_password text, verifier text)
    JOIN routes ON routes.id = route_id ON CONFLICT DO NOTHING`.execute(transaction);
  for (const one of reached) {
    const here = passwords.filter(({ project_id }) => project_id === one.id);
    const named = here.slice(0, NAMED_IN_AUDIT).map(({ database, role }) => ({ database, role }));
    const details = { count: here.length, passwords: named, grace_seconds };
    await audit(transaction, { ...request, project: one }, 'passwords.rotated', details);
  }
  return current.map((password) => heldPassword.parse(password));
}
