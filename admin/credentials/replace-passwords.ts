import { sql } from 'kysely';
import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import { mapLimited } from '../../shared/concurrency.js';
import { changeAsAdminOf, type LockedOrganization } from '../accounts/organization.js';
import { audit } from '../audit/record.js';
import { rankInProject, requireRank } from '../auth/ranks.js';
import { flag } from '../http/fields.js';
import type { AccountRequest } from '../http/route.js';
import { type HeldPassword, heldPassword, holdingsReply } from './holdings.js';
import { graceSeconds, makeSecret, type NewPassword, requireRoomInGrace, saltOf } from './route-passwords.js';

/** Node has four threads for such work, and wire logins need them too. */
const VERIFIERS_AT_ONCE = 2;
const MADE_UNDER_LOCK = 100;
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

type Secret = Omit<NewPassword, 'role'>;

export interface RotatingOrganization extends LockedOrganization {
  /** New passwords that were made before the lock was taken. */
  spare: Secret[];
}

class TooFewSpare extends Error {
  constructor(readonly missing: number) {
    super('too few spare passwords');
  }
}

/**
 * `changeAsAdminOf` for a change that may replace passwords. Thousands of verifiers take seconds, during which those
 * who wait for the lock would hold every catalog connection. So such a change rolls back, makes them, and runs again.
 */
export async function changeAndRotate<Result>(
  level: 'organization' | 'project',
  request: AccountRequest,
  change: (organization: RotatingOrganization) => Promise<Result>,
): Promise<Result> {
  for (let spare: Secret[] = []; ; ) {
    try {
      return await changeAsAdminOf(level, request, (organization) => change({ ...organization, spare }));
    } catch (error) {
      if (!(error instanceof TooFewSpare)) throw error;
      spare = spare.concat(await makeSecrets(request, request.services.catalog, error.missing));
    }
  }
}

async function makeSecrets({ services, project }: AccountRequest, catalog: Catalog, count: number): Promise<Secret[]> {
  const salt = await saltOf(catalog, project.organization_id);
  return mapLimited(Array.from({ length: count }), VERIFIERS_AT_ONCE, () => makeSecret(services.vault, salt));
}

/** Replaces just these passwords, if asked to; those of a database's other roles stay. Resolves to the replaced. */
export async function replacePasswords(
  request: AccountRequest,
  { transaction, principal, projects, spare }: RotatingOrganization,
  passwords: HeldPassword[],
  { rotate, grace_seconds = 0 }: Rotation,
): Promise<z.infer<typeof heldPassword>[]> {
  if (!rotate || passwords.length === 0) return [];
  const projectIds = new Set(passwords.map(({ project_id }) => project_id));
  const reached = projects.filter(({ id }) => projectIds.has(id));
  for (const one of reached) {
    requireRank(rankInProject(principal, one), 'admin', `Rotating passwords in ${one.env} project ${one.name}`);
  }
  const current = passwords.filter(({ expires_at }) => !expires_at);
  const missing = Math.max(current.length - spare.length, 0);
  if (missing > MADE_UNDER_LOCK) throw new TooFewSpare(missing);
  const secrets = spare.concat(await makeSecrets(request, transaction, missing));
  const successors = current.map(({ route_id, role }, index) => ({ route_id, role, ...secrets[index] }));
  const [ids, routeIds] = [passwords.map(({ id }) => id), passwords.map(({ route_id }) => route_id)];
  await sql`SELECT FROM routes WHERE id = ANY(${routeIds}) ORDER BY id FOR NO KEY UPDATE`.execute(transaction);
  await sql`
    UPDATE route_passwords SET expires_at = least(expires_at, now() + make_interval(secs => ${grace_seconds}))
    WHERE id = ANY(${ids})`.execute(transaction);
  await sql`DELETE FROM route_passwords WHERE route_id = ANY(${routeIds}) AND expires_at <= now()`.execute(transaction);
  await requireRoomInGrace(transaction, routeIds);
  // Meanwhile a database may have been deleted, or have had its own rotation.
  await sql`
    INSERT INTO route_passwords (route_id, role, sealed_password, verifier, fingerprint)
    SELECT successor.* FROM json_to_recordset(${JSON.stringify(successors)})
      AS successor (route_id uuid, role text, sealed_password text, verifier text, fingerprint text)
    JOIN routes ON routes.id = route_id ON CONFLICT DO NOTHING`.execute(transaction);
  for (const one of reached) {
    const here = passwords.filter(({ project_id }) => project_id === one.id);
    const named = here.slice(0, NAMED_IN_AUDIT).map(({ database, role }) => ({ database, role }));
    const details = { count: here.length, passwords: named, grace_seconds };
    await audit(transaction, { ...request, project: one }, 'passwords.rotated', details);
  }
  return current.map((password) => heldPassword.parse(password));
}
